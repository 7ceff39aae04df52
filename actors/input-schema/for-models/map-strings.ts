// Walks a tool's arguments beside its schema, to tell what types the schema allows at each string.
import { isObject, type Json, type JsonObject } from "../../../protocol/json.ts";
import { refResolver } from "./refs.ts";

type Resolve = (ref: string) => Json | undefined;

/** The most unions and references to follow for one value. Beyond that, any type is allowed. */
const maxAlternatives = 1000;

/**
 * Replaces each string in `args` that matches `pattern` with what `replace` gives for it. A list or
 * an object that it gives is walked in its turn.
 */
export function mapStrings(
  args: Json,
  input: JsonObject,
  pattern: RegExp,
  replace: (text: string, allows: (type: string) => boolean) => Json,
): Json {
  const resolve = refResolver(input);
  const holdsMatch = (value: Json): boolean =>
    typeof value === "string" ? pattern.test(value) : Object.values(value ?? {}).some(holdsMatch);
  /** `schemas` are all those that may describe `value`. */
  const walk = (value: Json, schemas: Json[]): Json => {
    if (!holdsMatch(value)) return value;
    if (typeof value === "string") {
      const replaced = replace(value, (type) => schemas.some((each) => mayBe(type, each, resolve)));
      return typeof replaced === "string" ? replaced : walk(replaced, schemas);
    }
    const type = Array.isArray(value) ? "array" : "object";
    const fitting = alternativesIn(schemas, resolve).filter((each) => mayBe(type, each, resolve));
    if (Array.isArray(value))
      return value.map((item, i) =>
        walk(
          item,
          fitting.map((each) => itemOf(each, i)),
        ),
      );
    const fields = Object.entries(value as JsonObject);
    return Object.fromEntries(
      fields.map(([name, each]) => [name, walk(each, propertyOf(fitting, name))]),
    );
  };
  return walk(args, [input]);
}

/** Replaces each union and reference by what it stands for. `{}` stands for what is not known. */
function alternativesIn(schemas: Json[], resolve: Resolve): JsonObject[] {
  const alternatives: JsonObject[] = [];
  const seen = new Set(schemas);
  for (const schema of seen) {
    if (seen.size > maxAlternatives) return [{}];
    if (schema === false) continue;
    const { $ref, anyOf, oneOf, allOf, ...own } = isObject(schema) ? schema : ({} as JsonObject);
    const target = typeof $ref === "string" ? (resolve($ref) ?? true) : [];
    const parts = [target, anyOf ?? [], oneOf ?? [], allOf ?? []].flat();
    for (const part of parts) seen.add(part);
    if (parts.length === 0 || own.type || own.properties) alternatives.push(own);
  }
  return alternatives;
}

/** Whether `root` could allow a value of that type. A schema that is not understood allows any. */
function mayBe(type: string, root: Json, resolve: Resolve): boolean {
  const known = new Map<Json, boolean>();
  const allows = (schema: Json | undefined): boolean => {
    if (!isObject(schema) || known.size > maxAlternatives) return schema !== false;
    if (known.has(schema)) return known.get(schema) === true;
    known.set(schema, true);
    const { $ref, anyOf = schema.oneOf, allOf, not } = schema;
    const listed = "const" in schema ? [schema.const] : schema.enum;
    const typeOf = (value: unknown): string => (Array.isArray(value) ? "array" : typeof value);
    const isAllowed =
      [schema.type ?? type].flat().includes(type) &&
      (!Array.isArray(listed) || listed.map(typeOf).includes(type)) &&
      // zod 3 spells `undefined` as a schema that allows nothing.
      JSON.stringify(not) !== "{}" &&
      (typeof $ref !== "string" || allows(resolve($ref))) &&
      (!Array.isArray(allOf) || allOf.every(allows)) &&
      (!Array.isArray(anyOf) || anyOf.some(allows));
    known.set(schema, isAllowed);
    return isAllowed;
  };
  return allows(root);
}

function itemOf({ prefixItems, items, additionalItems }: JsonObject, index: number): Json {
  if (Array.isArray(items)) return items[index] ?? additionalItems ?? true;
  return (Array.isArray(prefixItems) ? prefixItems[index] : undefined) ?? items ?? true;
}

/** A branch that names the property says more about it than one that merely allows others. */
function propertyOf(objects: JsonObject[], name: string): Json[] {
  const named = objects.flatMap(({ properties }) =>
    isObject(properties) && Object.hasOwn(properties, name) ? [properties[name] as Json] : [],
  );
  if (named.length > 0) return named;
  return objects.map((each) =>
    each.patternProperties ? true : (each.additionalProperties ?? true),
  );
}
