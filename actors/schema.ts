import { isObject, type Json, type JsonObject, toJson } from "../protocol/json.ts";

type Issue = { message: string; path?: readonly (PropertyKey | { key: PropertyKey })[] };
type Verdict = { value?: unknown; issues?: readonly Issue[] };

interface StandardSchema {
  validate(value: unknown): Verdict | Promise<Verdict>;
  jsonSchema?: { input(options: object): unknown };
}

/** A tool's `input` or a reply's form, as the model is told of it and as values are checked. */
export interface Schema {
  schema: JsonObject;
  /** Gives the value as the schema gives it back, or throws. It is a promise if the schema awaits. */
  parse(args: Json): unknown;
}

const maxIssuesShown = 8;

/** Throws a plain error, for a loader to place, if `input` is not usable. */
export async function compileSchema(
  input: unknown,
  wrong: (found: string) => Error,
): Promise<Schema> {
  const standard = (input as { "~standard"?: StandardSchema } | undefined)?.["~standard"];
  const schema = schemaOf(standard ? jsonSchemaOf(standard) : input);
  const validate = standard ? (args: Json) => standard.validate(args) : await validatorFor(input);
  const accept = ({ value, issues }: Verdict): unknown => {
    if (!issues) return value;
    throw wrong(issues.slice(0, maxIssuesShown).map(describeIssue).join("; "));
  };
  return {
    schema,
    parse(args) {
      const verdict = validate(args);
      return verdict instanceof Promise ? verdict.then(accept) : accept(verdict);
    },
  };
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | undefined)?.then === "function";
}

function jsonSchemaOf({ jsonSchema }: StandardSchema): unknown {
  if (!jsonSchema)
    throw new Error("its input cannot be turned into JSON Schema: use zod 4.2 or later");
  return jsonSchema.input({ target: "draft-07", libraryOptions: { unrepresentable: "any" } });
}

function schemaOf(source: unknown = { type: "object" }): JsonObject {
  // Model providers reject the whole tool list if one tool's arguments are not an object.
  if (!isObject(source) || source.type !== "object") {
    throw new Error('its input must be z.object({ … }), or JSON Schema with "type": "object"');
  }
  return { properties: {}, ...(toJson(source, "its input") as JsonObject) };
}

async function validatorFor(input: unknown): Promise<(args: Json) => Verdict> {
  if (input === undefined) {
    return (value) =>
      isObject(value) ? { value } : { issues: [{ message: "expected an object" }] };
  }
  const { Validator } = await import("@cfworker/json-schema");
  const validator = new Validator(schemaOf(input), "2019-09", false);
  return (value) => {
    const { valid, errors } = validator.validate(value);
    if (valid) return { value };
    // These only say that something further down is wrong, which has an error of its own.
    const precise = errors.filter(
      ({ keyword }) => !/^(properties|items|false|\$ref)$/.test(keyword),
    );
    const issues = (precise.length > 0 ? precise : errors).map(({ error, instanceLocation }) => ({
      message: error,
      path: instanceLocation.split("/").slice(1),
    }));
    return { issues };
  };
}

function describeIssue({ message, path = [] }: Issue): string {
  const where = path.map((step) => String(typeof step === "object" ? step.key : step)).join(".");
  return where ? `${where}: ${message}` : message;
}
