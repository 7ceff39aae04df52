// Rewrites a JSON Schema as valid draft 2020-12, whichever draft it was written to. A provider
// refuses a whole request for one schema that is not. Mending never narrows what a schema allows,
// and the tool still checks its arguments against its own.
import { isObject, type Json, type JsonObject } from "../../../protocol/json.ts";
import { refResolver } from "./refs.ts";

const types = ["object", "array", "string", "number", "integer", "boolean", "null"];
const typeSynonyms = new Map(
  Object.entries({
    int: "integer",
    float: "number",
    str: "string",
    bool: "boolean",
    dict: "object",
    list: "array",
  }),
);

const holdOneSchema = [
  "items",
  "additionalProperties",
  "unevaluatedProperties",
  "unevaluatedItems",
  "contains",
  "propertyNames",
  "not",
  "if",
  "then",
  "else",
];
const holdSchemaLists = ["anyOf", "oneOf", "allOf", "prefixItems"];
const holdSchemaMaps = [
  "properties",
  "patternProperties",
  "dependentSchemas",
  "$defs",
  "definitions",
];
const holdNumbers = /^((exclusiveM|m)(in|ax)imum|(min|max)(Length|Items|Properties)|multipleOf)$/;
const holdStrings = /^(description|title|pattern|format|\$ref)$/;
/** Once every `$ref` points into `$defs`, the keywords that name a schema could only mislead. */
const dropped = /^(\$schema|\$?id|\$anchor|\$(dynamic|recursive)(Anchor|Ref)|dependencies)$/;

/**
 * Every `$ref` in the result names one of its `$defs` or `definitions`. A `$ref` whose target `root`
 * does not hold is passed to `onDangling` and removed, so that any value is allowed in its place.
 */
export function mendSchema(root: JsonObject, onDangling?: (ref: string) => void): JsonObject {
  const references = new References(root, onDangling);
  const mended = mend(root, references) as JsonObject;
  const added: JsonObject = {};
  // Mending a target may add further targets, which this loop then reaches too.
  for (const [target, name] of references.toCopy) {
    const { $defs: _, definitions: __, ...rest } = isObject(target) ? target : ({} as JsonObject);
    added[name] = mend(rest, references);
  }
  if (references.toCopy.size === 0) return mended;
  return { ...mended, $defs: { ...(mended.$defs as JsonObject), ...added } };
}

/**
 * A pointer into a tuple, a union or a property would dangle once that place is rewritten. Its
 * target is therefore copied into `$defs`, where nothing moves it.
 */
class References {
  /** The targets to copy, with the names that they will have in `$defs`. */
  readonly toCopy = new Map<Json, string>();
  readonly #resolve: (ref: string) => Json | undefined;
  readonly #takenNames: Set<string>;
  readonly #onDangling: ((ref: string) => void) | undefined;

  constructor(root: JsonObject, onDangling?: (ref: string) => void) {
    this.#onDangling = onDangling;
    this.#resolve = refResolver(root);
    this.#takenNames = new Set(Object.keys(isObject(root.$defs) ? root.$defs : {}));
  }

  /** Returns the `$ref` to use in place of `ref`, or undefined if the schema lacks its target. */
  replace(ref: string): string | undefined {
    const target = this.#resolve(ref);
    if (target === undefined) this.#onDangling?.(ref);
    if (!isObject(target)) return undefined;
    if (/^#\/(\$defs|definitions)\/[\w.-]*[A-Za-z][\w.-]*$/.test(ref)) return ref;
    if (!this.toCopy.has(target)) {
      let name = `ref${this.toCopy.size + 1}`;
      while (this.#takenNames.has(name)) name += "_";
      this.toCopy.set(target, name);
    }
    return `#/$defs/${this.toCopy.get(target)}`;
  }
}

function mend(given: Json | undefined, references: References): Json {
  if (typeof given === "boolean") return given;
  if (!isObject(given)) return {};
  const schema = Object.fromEntries(Object.entries(given).filter(isUsable));
  if (typeof schema.$ref === "string") {
    const ref = references.replace(schema.$ref);
    if (ref) schema.$ref = ref;
    else delete schema.$ref;
  }
  mendType(schema);
  mendRequired(schema);
  mendTuple(schema);
  // Providers want an object for a property or a branch, where JSON Schema also allows `true`.
  const mendInner = (inner: Json): Json => mend(inner === true ? {} : inner, references);
  for (const key of holdOneSchema) if (key in schema) schema[key] = mend(schema[key], references);
  for (const key of holdSchemaLists) {
    const list = schema[key];
    if (Array.isArray(list) && list.length > 0) schema[key] = list.map(mendInner);
    else delete schema[key];
  }
  for (const key of holdSchemaMaps.filter((each) => each in schema)) {
    const entries = isObject(schema[key]) ? Object.entries(schema[key]) : [];
    schema[key] = Object.fromEntries(entries.map(([name, inner]) => [name, mendInner(inner)]));
  }
  mendItems(schema);
  return schema;
}

function isUsable([keyword, value]: [string, Json]): boolean {
  if (dropped.test(keyword)) return false;
  if (holdNumbers.test(keyword)) return typeof value === "number";
  if (holdStrings.test(keyword)) return typeof value === "string";
  if (keyword === "enum" || keyword === "examples") return Array.isArray(value) && value.length > 0;
  return value !== null || keyword === "default" || keyword === "const";
}

function mendType(schema: JsonObject): void {
  const { type } = schema;
  const named = [type ?? []].flat().map((each) => String(each).toLowerCase());
  const known = named.map((each) => typeSynonyms.get(each) ?? each);
  if (known.length > 0 && known.every((each) => types.includes(each)))
    schema.type = Array.isArray(type) ? [...new Set(known)] : (known[0] as string);
  else delete schema.type;
}

/** Draft 3 marks a property with `"required": true`, where later drafts list it in the object. */
function mendRequired(schema: JsonObject): void {
  const { required, properties } = schema;
  const flagged = Object.entries(isObject(properties) ? properties : {}).flatMap(([name, each]) =>
    isObject(each) && each.required === true ? name : [],
  );
  const listed = Array.isArray(required) ? required.filter((each) => typeof each === "string") : [];
  if (listed.length + flagged.length > 0) schema.required = [...new Set([...listed, ...flagged])];
  else delete schema.required;
}

/** Draft 7 spells a tuple as a list in `items`, and what may follow it in `additionalItems`. */
function mendTuple(schema: JsonObject): void {
  const { items, additionalItems } = schema;
  delete schema.additionalItems;
  if (!Array.isArray(items)) return;
  schema.prefixItems = items;
  if (additionalItems === undefined) delete schema.items;
  else schema.items = additionalItems;
}

/** OpenAI refuses an array whose `items` is not a schema object, even beside `prefixItems`. */
function mendItems(schema: JsonObject): void {
  const { type, items, prefixItems } = schema;
  const isArray = [type].flat().includes("array") || prefixItems !== undefined;
  if (!isArray || isObject(items)) return;
  if (items === false) schema.maxItems ??= Array.isArray(prefixItems) ? prefixItems.length : 0;
  schema.items = {};
}
