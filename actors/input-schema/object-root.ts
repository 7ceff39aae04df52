import { isObject, type Json, type JsonObject, toJson } from "../../protocol/json.ts";

/**
 * Returns `source` with `"type": "object"` at its top, or throws if it describes anything else. Model
 * providers reject the whole tool list if one tool's arguments are not an object.
 */
export function withObjectRoot(source: unknown): JsonObject {
  const given = isObject(source) ? (toJson(source, "its input") as JsonObject) : {};
  if (!describesObject(given, given, [])) {
    throw new Error('its input must be z.object({ … }), or JSON Schema with "type": "object"');
  }
  return { properties: {}, ...inlineRoot(given), type: "object" };
}

/** `above` holds the enclosing schemas, because references may form a cycle. */
function describesObject(schema: Json | undefined, root: JsonObject, above: Json[]): boolean {
  if (!isObject(schema) || above.includes(schema)) return false;
  if (schema.type !== undefined) return schema.type === "object";
  const holds = (part: Json | undefined) => describesObject(part, root, [...above, schema]);
  const { $ref, allOf, anyOf = schema.oneOf } = schema;
  return (
    holds(definitionAt($ref, root)?.schema) ||
    (Array.isArray(allOf) && allOf.some(holds)) ||
    (Array.isArray(anyOf) && anyOf.length > 0 && anyOf.every(holds))
  );
}

/** zod makes the top a mere reference when it has `.meta({ id })`. This puts the fields back. */
function inlineRoot(root: JsonObject): JsonObject {
  const { $ref, allOf, ...rest } = root;
  const [only, second] = Array.isArray(allOf) ? allOf : [];
  const wrapped = isObject(only) && Object.keys(only).length === 1 ? only.$ref : undefined;
  const ref = only ? wrapped : $ref;
  const found = definitionAt(ref, root);
  if (!found || second || (only && $ref && $ref !== ref) || root.type || root.properties)
    return root;
  const inlined = { ...found.schema, ...rest };
  if (!JSON.stringify(inlined).includes(JSON.stringify(ref).slice(0, -1))) {
    const { [found.name]: _, ...others } = root[found.section] as JsonObject;
    if (Object.keys(others).length > 0) inlined[found.section] = others;
    else delete inlined[found.section];
  }
  return inlineRoot(inlined);
}

function definitionAt(ref: Json | undefined, root: JsonObject) {
  const [, section = "", step = ""] = /^#\/(definitions|\$defs)\/([^/]+)$/.exec(String(ref)) ?? [];
  const name = step.replaceAll("~1", "/").replaceAll("~0", "~");
  const definitions = root[section];
  const schema = isObject(definitions) ? definitions[name] : undefined;
  return isObject(schema) ? { section, name, schema } : undefined;
}
