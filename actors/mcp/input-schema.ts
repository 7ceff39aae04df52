import { isObject, type Json, type JsonObject, toJson } from "../../protocol/json.ts";

/** A tool's schema as every model provider accepts it, and the way back to its own arguments. */
export type Normalised = { schema: JsonObject; ownArgs(args: JsonObject): JsonObject };

const maxSchemaChars = 64 * 1024;
const types = ["object", "array", "string", "number", "integer", "boolean", "null"];
const synonyms = new Map(
  Object.entries({
    int: "integer",
    float: "number",
    str: "string",
    bool: "boolean",
    dict: "object",
    list: "array",
  }),
);
const unions = ["anyOf", "oneOf", "allOf"];
const schemaMaps = ["properties", "patternProperties", "$defs", "definitions"];
const innerSchemas = [
  "items",
  "additionalProperties",
  "not",
  "if",
  "then",
  "else",
  "propertyNames",
];
/** Anthropic's rule for the name of an argument. */
const argumentName = /^[\w.-]{1,64}$/;

/** One odd schema makes a provider refuse every tool. Throws a plain error if it cannot be mended. */
export function normalise(given: unknown): Normalised {
  const root = toJson(given ?? {}, "its schema");
  if (!isObject(root)) throw new Error("its schema is not an object");
  if (JSON.stringify(root).length > maxSchemaChars)
    throw new Error(`its schema is over ${maxSchemaChars / 1024} KiB`);
  const whole = mend(root, root) as JsonObject;
  const { type = "object", properties = {}, required, ...rest } = flatten(whole, whole, 0);
  if (![type].flat().includes("object")) throw new Error("its arguments are not an object");

  const own = new Map<string, string>();
  for (const key of Object.keys(properties as JsonObject)) {
    let name = argumentName.test(key) ? key : key.replace(/[^\w.-]/g, "_").slice(0, 60) || "_";
    while (name !== key && (own.has(name) || name in (properties as JsonObject))) name += "_";
    own.set(name, key);
  }
  const names = [...own];
  return {
    schema: {
      type: "object",
      properties: Object.fromEntries(
        names.map(([name, key]) => [name, (properties as JsonObject)[key] ?? {}]),
      ),
      ...(required && {
        required: names.flatMap(([name, key]) =>
          (required as string[]).includes(key) ? name : [],
        ),
      }),
      ...rest,
    },
    ownArgs: (args) =>
      Object.fromEntries(
        Object.entries(args).map(([name, value]) => [own.get(name) ?? name, value]),
      ),
  };
}

/** Providers take no union, reference or enum at the top. The server still checks what it is sent. */
function flatten(schema: JsonObject, root: JsonObject, depth: number): JsonObject {
  if (depth > 8) throw new Error("its schema refers to itself");
  const { $ref, anyOf, oneOf, allOf, not: _, enum: __, ...flat } = schema;
  const partsOf = (...lists: (Json | undefined)[]): JsonObject[] =>
    lists
      .flat()
      .filter(isObject)
      .map((part) => flatten(part as JsonObject, root, depth + 1));
  const all = [
    ...partsOf(typeof $ref === "string" ? targetOf($ref, root) : undefined, allOf),
    flat,
  ];
  const parts = [...partsOf(anyOf, oneOf), ...all];
  const properties = Object.assign({}, ...parts.map((part) => part.properties));
  const required = [...new Set(all.flatMap((part) => (part.required as string[]) ?? []))];
  return { ...flat, properties, ...(required.length > 0 && { required }) };
}

function mend(given: Json, root: JsonObject): Json {
  if (typeof given === "boolean") return given;
  if (!isObject(given)) return {};
  const schema: JsonObject = Object.fromEntries(
    Object.entries(given).filter(
      ([key, value]) => value !== null || key === "default" || key === "const",
    ),
  );
  if (typeof schema.$ref === "string") targetOf(schema.$ref, root);
  mendKeywords(schema);
  for (const key of innerSchemas) if (key in schema) schema[key] = mend(schema[key] ?? {}, root);
  for (const key of [...unions, "prefixItems"]) {
    const list = schema[key];
    if (Array.isArray(list) && list.length > 0) schema[key] = list.map((each) => mend(each, root));
    else delete schema[key];
  }
  for (const key of schemaMaps.filter((each) => each in schema)) {
    const inner = isObject(schema[key]) ? Object.entries(schema[key]) : [];
    schema[key] = Object.fromEntries(
      inner.map(([name, each]) => [name, mend(each === true ? {} : each, root)]),
    );
  }
  return schema;
}

/** The slips that are common in schemas written by hand, or to an older draft. */
function mendKeywords(schema: JsonObject): void {
  const { type, required, items, properties } = schema;
  const named = [type ?? []].flat().map((each) => String(each).toLowerCase());
  const known = named.map((each) => synonyms.get(each) ?? each);
  if (known.length > 0 && known.every((each) => types.includes(each)))
    schema.type = Array.isArray(type) ? [...new Set(known)] : (known[0] as string);
  else delete schema.type;

  const flagged = Object.entries(isObject(properties) ? properties : {}).flatMap(([name, each]) =>
    isObject(each) && each.required === true ? name : [],
  );
  const listed = Array.isArray(required) ? required.filter((each) => typeof each === "string") : [];
  if (listed.length + flagged.length > 0) schema.required = [...new Set([...listed, ...flagged])];
  else delete schema.required;

  if (Array.isArray(items)) schema.items = { anyOf: items };
  else if (known.includes("array")) schema.items ??= {};
  for (const key of ["exclusiveMinimum", "exclusiveMaximum"])
    if (typeof schema[key] === "boolean") delete schema[key];
  if ("enum" in schema && !(Array.isArray(schema.enum) && schema.enum.length > 0))
    delete schema.enum;
  for (const key of ["description", "title"])
    if (typeof schema[key] !== "string") delete schema[key];
}

function targetOf(ref: string, root: JsonObject): Json {
  const steps = decodeURIComponent(ref).split("/").slice(1);
  const target = steps.reduce<Json | undefined>(
    (at, step) =>
      (at as JsonObject | undefined)?.[step.replaceAll("~1", "/").replaceAll("~0", "~")],
    /^#(\/|$)/.test(ref) ? root : undefined,
  );
  if (target === undefined)
    throw new Error(`its schema refers to ${ref.slice(0, 100)}, which it does not hold`);
  return target;
}
