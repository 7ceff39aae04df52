// Generates a tool's arguments from its JSON Schema, for the suite of `logos check`. Each field has
// few values, so that calls meet at the same keys. The values are harmless, because a tool may
// treat any text as a path or an address, and the scratch folder is not a sandbox.
import fc from "fast-check";
import { isObject, type Json, type JsonObject } from "../../protocol/json.ts";

const words = ["a", "b", "a", "b", "a", "c", "a b", "é"];
/**
 * Only a field with one of these names is ever left empty. An empty path may mean the whole folder.
 */
const prose = /text|content|body|value|message|note|data|description|comment/i;
const pathLike = /[/\\~]|\.\./;
const formats: Record<string, string[]> = {
  email: ["a@example.invalid", "b@example.invalid"],
  uri: ["https://example.invalid/a", "https://example.invalid/b"],
  hostname: ["example.invalid"],
  uuid: ["00000000-0000-4000-8000-00000000000a", "00000000-0000-4000-8000-00000000000b"],
  date: ["2030-01-01", "2030-06-30"],
  time: ["00:00:00", "12:30:00"],
  "date-time": ["2030-01-01T00:00:00Z", "2030-06-30T12:30:00Z"],
};

/** Optional parts are left out past this depth. Past twice this, a schema counts as endless. */
const maxDepth = 4;
const maxLength = 1000;

type Schema = Record<string, unknown>;

/**
 * Returns arguments that should fit the schema. The tool's own validation may still refuse some.
 */
export function inputsFor(root: JsonObject): fc.Arbitrary<Json> {
  function valueFor(given: unknown, depth: number): fc.Arbitrary<Json> {
    const schema = isObject(given) ? given : {};
    const { $ref, allOf, anyOf = schema.oneOf, type = guessType(schema) } = schema;
    const inner = (part: unknown): fc.Arbitrary<Json> => valueFor(part, depth + 1);
    if (depth > 2 * maxDepth) return fc.constant(null);
    if ("const" in schema) return fc.constant(schema.const as Json);
    if (isList(schema.enum)) return fc.constantFrom(...(schema.enum as Json[]));
    if (typeof $ref === "string") return inner(follow(root, $ref));
    if (isList(anyOf)) return fc.oneof(...anyOf.map((one) => inner(merged([schema, one], root))));
    if (isList(allOf)) return inner(merged([schema, ...allOf], root));
    if (isList(type))
      return fc.oneof(...type.map((one) => valueFor({ ...schema, type: one }, depth)));
    if (type === "object") return objectFor(schema, inner, depth < maxDepth);
    if (type === "array") return arrayFor(schema, inner, depth < maxDepth);
    if (type === "number" || type === "integer") return numberFor(schema, type === "integer");
    if (type === "boolean") return fc.boolean();
    return type === "null" ? fc.constant(null) : stringFor(schema);
  }
  return valueFor(root, 0);
}

function isList(value: unknown): value is unknown[] {
  return Array.isArray(value) && value.length > 0;
}

function guessType({ properties, items }: Schema): string {
  return properties ? "object" : items ? "array" : "string";
}

function follow(root: unknown, ref: string): unknown {
  const steps = ref
    .split("/")
    .slice(1)
    .map((step) => step.replaceAll("~1", "/").replaceAll("~0", "~"));
  return steps.reduce((part, step) => (isObject(part) ? part[step] : undefined), root);
}

/** Merges the other schemas' fields into the first, and drops its `allOf`, `anyOf` and `oneOf`. */
function merged([first, ...others]: unknown[], root: unknown): Schema {
  const { allOf, anyOf, oneOf, ...own } = first as Schema;
  const parts = others.map((each) =>
    isObject(each) && each.$ref ? follow(root, String(each.$ref)) : each,
  );
  const all = [own, ...parts.filter(isObject)];
  const properties = Object.assign({}, ...all.map((part) => part.properties));
  const required = all.flatMap((part) => part.required ?? []);
  return Object.assign({}, ...all, Object.keys(properties).length > 0 && { properties, required });
}

type Inner = (part: unknown) => fc.Arbitrary<Json>;

function objectFor(schema: Schema, inner: Inner, withOptional: boolean): fc.Arbitrary<Json> {
  const { properties, additionalProperties: others } = schema;
  const requiredKeys = isList(schema.required) ? schema.required.map(String) : [];
  const named = isObject(properties) ? properties : {};
  const open = isObject(others) && Object.keys(named).length === 0;
  const keys = [
    ...requiredKeys,
    ...(withOptional ? (open ? words.slice(0, 2) : Object.keys(named)) : []),
  ];
  const fields = Object.fromEntries(
    keys.map((key) => [key, fieldFor(key, named[key] ?? others, inner)]),
  );
  return fc.record(fields, { requiredKeys, noNullPrototype: true }) as fc.Arbitrary<Json>;
}

function fieldFor(key: string, schema: unknown, inner: Inner): fc.Arbitrary<Json> {
  const { type, description, ...limits } = isObject(schema) ? schema : ({} as Schema);
  const free = type === "string" && Object.keys(limits).length === 0;
  const mayBeEmpty = free && prose.test(key) && !/path|file|dir|folder|base|context/i.test(key);
  return mayBeEmpty ? fc.oneof(inner(schema), inner(schema), fc.constant("")) : inner(schema);
}

function arrayFor(schema: Schema, inner: Inner, withOptional: boolean): fc.Arbitrary<Json> {
  const { prefixItems, items = {}, minItems = 0, maxItems = maxLength } = schema;
  const tuple = prefixItems ?? items;
  if (Array.isArray(tuple)) return fc.tuple(...tuple.map(inner));
  const minLength = Math.min(Number(minItems), maxLength);
  const longest = Math.max(minLength, Math.min(Number(maxItems), withOptional ? 3 : 0));
  return longest === 0
    ? fc.constant([])
    : fc.array(inner(items), { minLength, maxLength: longest });
}

function numberFor(schema: Schema, whole: boolean): fc.Arbitrary<Json> {
  const { minimum, maximum, exclusiveMinimum, exclusiveMaximum, multipleOf = 1 } = schema;
  const low = Number(minimum ?? exclusiveMinimum ?? Number.NEGATIVE_INFINITY);
  const high = Number(maximum ?? exclusiveMaximum ?? Number.POSITIVE_INFINITY);
  const step = Number(multipleOf);
  const near = Math.ceil(Math.min(Math.max(low, 0), high) / step);
  const steps = [1, 2, 3, 10, 0, -1, -2].map((n) => (near + n) * step);
  const fits = (n: number): boolean =>
    n >= low && n <= high && n !== exclusiveMinimum && n !== exclusiveMaximum;
  const between = whole || "multipleOf" in schema ? [] : [near + 0.5, (low + high) / 2];
  const values = [...steps, ...between].filter((n) => Number.isFinite(n) && fits(n));
  return fc.constantFrom(...(values.length > 0 ? values : [0]));
}

function stringFor({
  format,
  pattern,
  minLength = 0,
  maxLength: most = maxLength,
}: Schema): fc.Arbitrary<Json> {
  const least = Math.min(Number(minLength), maxLength);
  const plain = words.map((word) => word.padEnd(least, "x").slice(0, Number(most)));
  if (typeof format === "string" && Object.hasOwn(formats, format))
    return fc.constantFrom(...(formats[format] ?? []));
  try {
    const rule = new RegExp(String(pattern ?? ""));
    const made = pattern
      ? fc.sample(fc.stringMatching(rule, { size: "xsmall" }), { seed: 0, numRuns: 20 })
      : [];
    const fitting = [...plain, ...made].filter(
      (text) => text && rule.test(text) && !pathLike.test(text),
    );
    return fc.constantFrom(...fitting.slice(0, words.length));
  } catch {
    // No harmless text fits the pattern, or the pattern has a part that cannot be generated.
    return fc.constantFrom(...plain);
  }
}
