// Compiles a tool's `input`, or the form of a structured reply, into the JSON Schema that a model is
// shown and the function that checks what the model then writes.
import { isObject, type Json, type JsonObject } from "../../protocol/json.ts";
import { describeIssues, type ValidationResult } from "./issues.ts";
import { withObjectRoot } from "./object-root.ts";
import { adaptZod, isZod } from "./zod.ts";

interface StandardSchema {
  validate(value: unknown): ValidationResult | Promise<ValidationResult>;
  jsonSchema?: { input(options: object): unknown };
}

/** A compiled schema: what the model is shown, and the function that checks a value. */
export interface Schema {
  schema: JsonObject;
  /** Returns the parsed value, or throws. The result is a promise if the schema is asynchronous. */
  parse(args: Json): unknown;
}

type Adapted = {
  shown: JsonObject;
  validate(args: Json): ValidationResult | Promise<ValidationResult>;
};

/**
 * Throws a plain error if `input` is not usable. The caller adds which tool or file it came from.
 */
export async function compileSchema(
  input: unknown,
  toError: (found: string) => Error,
): Promise<Schema> {
  const { shown, validate } = await adapt(input);
  const accept = ({ value, issues }: ValidationResult): unknown => {
    if (!issues) return value;
    throw toError(describeIssues(issues));
  };
  return {
    schema: shown,
    parse(args) {
      const result = validate(args);
      return result instanceof Promise ? result.then(accept) : accept(result);
    },
  };
}

/** Like `compileSchema`, for a value that is to be stored as JSON. A bigint is given as its digits. */
export async function compileStoredSchema(
  input: unknown,
  toError: (found: string) => Error,
): Promise<Schema> {
  const { schema, parse } = await compileSchema(input, toError);
  return { schema, parse: async (args) => withoutBigints(await parse(args)) };
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === "function";
}

async function adapt(input: unknown): Promise<Adapted> {
  if (input === undefined) {
    const validate = (value: Json): ValidationResult =>
      isObject(value) ? { value } : { issues: [{ message: "expected an object" }] };
    return { shown: withObjectRoot({ type: "object" }), validate };
  }
  if (isZod(input)) {
    const { shown, parser } = await adaptZod(input);
    return { shown: withObjectRoot(shown), validate: (args) => parser["~standard"].validate(args) };
  }
  const standard = (input as { "~standard"?: StandardSchema } | null)?.["~standard"];
  if (!standard) {
    return (await import("./json-schema.ts")).adaptJsonSchema(withObjectRoot(input));
  }
  if (!standard.jsonSchema)
    throw new Error("its input cannot be turned into JSON Schema: use zod 4.2 or later");
  const options = { target: "draft-07", libraryOptions: { unrepresentable: "any" } };
  const shown = withObjectRoot(standard.jsonSchema.input(options));
  return { shown, validate: (args) => standard.validate(args) };
}

function withoutBigints(value: unknown): unknown {
  if (typeof value === "bigint") return String(value);
  if (Array.isArray(value)) return value.map(withoutBigints);
  if (!isObject(value) || Object.getPrototypeOf(value) !== Object.prototype) return value;
  return Object.fromEntries(
    Object.entries(value).map(([key, each]) => [key, withoutBigints(each)]),
  );
}
