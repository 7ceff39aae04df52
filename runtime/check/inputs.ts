// Generates values from a JSON Schema: a tool's arguments for `logos check`, and a property's events
// and calls. This file follows the schema's structure, and `scalars.ts` makes its numbers and texts.
import fc from "fast-check";
import { isObject, type Json, type JsonObject } from "../../protocol/json.ts";
import { numberFor, type Schema, stringFor } from "./scalars.ts";

/** Optional parts are left out past this depth. Past twice this, a schema counts as endless. */
const maxDepth = 4;
const maxLength = 1000;
const usualLength = 3;
/** One generated list in eight may have up to `longLength` items, unless it is nested in another value. */
const longLength = 20;

/**
 * Returns arguments that should fit the schema. The tool's own validation may still refuse some.
 */
export function inputsFor(root: JsonObject): fc.Arbitrary<Json> {
  function valueFor(given: unknown, depth: number, field: string): fc.Arbitrary<Json> {
    const schema = isObject(given) ? given : {};
    const { $ref, allOf, anyOf = schema.oneOf, type = guessType(schema) } = schema;
    const inner: Inner = (part, name = field) => valueFor(part, depth + 1, name);
    if (depth > 2 * maxDepth) return fc.constant(null);
    if ("const" in schema) return fc.constant(schema.const as Json);
    if (isList(schema.enum)) return fc.constantFrom(...(schema.enum as Json[]));
    if (typeof $ref === "string") return inner(follow(root, $ref));
    if (isList(anyOf)) return fc.oneof(...anyOf.map((one) => inner(merged([schema, one], root))));
    if (isList(allOf)) return inner(merged([schema, ...allOf], root));
    if (isList(type))
      return fc.oneof(...type.map((one) => valueFor({ ...schema, type: one }, depth, field)));
    if (type === "object") return objectFor(schema, inner, depth < maxDepth);
    if (type === "array") return arrayFor(schema, inner, depth);
    if (type === "number" || type === "integer")
      return numberFor(schema, type === "integer", field);
    if (type === "boolean") return fc.boolean();
    return type === "null" ? fc.constant(null) : stringFor(schema, field);
  }
  return valueFor(root, 0, "");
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

type Inner = (part: unknown, field?: string) => fc.Arbitrary<Json>;

function objectFor(schema: Schema, inner: Inner, withOptional: boolean): fc.Arbitrary<Json> {
  const { properties, additionalProperties: others } = schema;
  const requiredKeys = isList(schema.required) ? schema.required.map(String) : [];
  const named = isObject(properties) ? properties : {};
  const open = isObject(others) && Object.keys(named).length === 0;
  const keys = [...requiredKeys, ...(withOptional ? (open ? ["a", "b"] : Object.keys(named)) : [])];
  const fields = Object.fromEntries(keys.map((key) => [key, inner(named[key] ?? others, key)]));
  return fc.record(fields, { requiredKeys, noNullPrototype: true }) as fc.Arbitrary<Json>;
}

function arrayFor(schema: Schema, inner: Inner, depth: number): fc.Arbitrary<Json> {
  const { prefixItems, items = {}, minItems = 0, maxItems = maxLength } = schema;
  const tuple = prefixItems ?? items;
  if (Array.isArray(tuple)) return fc.tuple(...tuple.map((part) => inner(part)));
  const minLength = Math.min(Number(minItems), maxLength);
  const upTo = (most: number): fc.Arbitrary<Json> => {
    const longest = Math.max(minLength, Math.min(Number(maxItems), most));
    return longest === 0
      ? fc.constant([])
      : fc.array(inner(items), { minLength, maxLength: longest, size: "max" });
  };
  const usual = upTo(depth < maxDepth ? usualLength : 0);
  if (depth > 1) return usual;
  return fc.oneof({ withCrossShrink: true }, { arbitrary: usual, weight: 7 }, upTo(longLength));
}
