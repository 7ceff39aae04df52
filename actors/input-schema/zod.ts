// Lets a zod schema with `z.date()` or `z.bigint()` in it be described in JSON Schema and take JSON.
// The schema may come from the project's own zod, so it is handled through `_zod`, the interface
// that every zod 4 offers to libraries.
import type { core } from "zod";
import { isObject } from "../../protocol/json.ts";
import { type Decoder, decoders } from "./decoders.ts";

type ZodSchema = core.$ZodType;

export function isZod(input: unknown): input is ZodSchema {
  return isObject(input) && "_zod" in input;
}

type Conversion = { input(options: object): unknown };

/** Returns the JSON Schema of `schema`'s input, and the schema with which to parse that input. */
export async function adaptZod(schema: ZodSchema): Promise<{ shown: unknown; parser: ZodSchema }> {
  let decodes = false;
  const override = (part: { zodSchema: ZodSchema; jsonSchema: Record<string, unknown> }): void => {
    const { zodSchema, jsonSchema } = part;
    const decoder = decoders.get(zodSchema._zod.def.type);
    if (decoder) decodes = true;
    if (decoder && !jsonSchema.type && !jsonSchema.$ref) Object.assign(jsonSchema, decoder.shown);
    if (typeof jsonSchema.default === "bigint") jsonSchema.default = String(jsonSchema.default);
  };
  const [target, options] = ["draft-07", { unrepresentable: "any", override }] as const;
  // A schema from `zod/mini` does not carry the code that converts it.
  const { jsonSchema } = schema["~standard"] as { jsonSchema?: Conversion };
  const shown = jsonSchema
    ? jsonSchema.input({ target, libraryOptions: options })
    : (await import("zod")).toJSONSchema(schema, { ...options, target, io: "input" });
  return { shown, parser: decodes ? decodingCopy(schema, new Map()) : schema };
}

/** The fields of a definition that hold the schemas which see the input, or a part of it. */
const innerFields = "innerType element items rest catchall valueType options left right in".split(
  " ",
);

/**
 * Returns a copy of `schema` in which each date and bigint decodes its own input. Decoding the
 * arguments beforehand could not tell which branch of a union a string belongs to. The original is
 * left alone, because the author may use it elsewhere.
 */
function decodingCopy(schema: ZodSchema, copies: Map<ZodSchema, ZodSchema>): ZodSchema {
  const known = copies.get(schema);
  if (known) return known;
  const copyOf = (inner: ZodSchema): ZodSchema => decodingCopy(inner, copies);
  const def = schema._zod.def as core.$ZodTypeDef & Record<string, unknown>;
  const changes: Record<string, unknown> = {};
  // What follows `z.preprocess()` is what the model is shown. Any other `out` never sees the input.
  const preprocesses = isZod(def.in) && def.in._zod.def.type === "transform";
  for (const field of preprocesses ? ["out"] : innerFields) {
    const inner = def[field];
    if (isZod(inner)) changes[field] = copyOf(inner);
    else if (Array.isArray(inner)) changes[field] = inner.map(copyOf);
  }
  // A schema can contain itself through these two, so their parts are copied when first read.
  if (def.type === "object") changes.shape = lazyShape(def.shape as core.$ZodShape, copyOf);
  if (def.type === "lazy") {
    changes.getter = () => copyOf((schema as core.$ZodLazy)._zod.innerType);
    changes._cachedInner = undefined;
  }
  const decoder = decoders.get(def.type);
  if (!decoder && Object.keys(changes).length === 0) return schema;
  // Descriptors keep `defaultValue` a getter, which may give a new value each time.
  const fields = [def, changes].map((each) => Object.getOwnPropertyDescriptors(each));
  const copy = new schema._zod.constr(Object.defineProperties({}, Object.assign({}, ...fields)));
  if (decoder) decodeInput(copy, decoder, def.coerce === true);
  copies.set(schema, copy);
  return copy;
}

function lazyShape(shape: core.$ZodShape, copyOf: (inner: ZodSchema) => ZodSchema): object {
  const getters = Object.entries(shape).map(([key, field]) => [
    key,
    { enumerable: true, configurable: true, get: () => copyOf(field) },
  ]);
  return Object.defineProperties({}, Object.fromEntries(getters));
}

function decodeInput(schema: ZodSchema, { decode }: Decoder, coerces: boolean): void {
  const { run } = schema._zod;
  schema._zod.run = (payload, context) => {
    const decoded = decode(payload.value, coerces);
    if ("value" in decoded) return run(Object.assign(payload, decoded), context);
    payload.issues.push({ code: "custom", input: payload.value, message: decoded.problem });
    return payload;
  };
}
