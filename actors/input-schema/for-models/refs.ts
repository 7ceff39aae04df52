// Follows the references in a JSON Schema. Only those that stay inside the schema are followed.
import { isObject, type Json, type JsonObject } from "../../../protocol/json.ts";

/** Returns a function that finds what a `$ref` in `root` names, or undefined if it names nothing. */
export function refResolver(root: JsonObject): (ref: string) => Json | undefined {
  let named: Map<string, JsonObject> | undefined;
  return (ref) => {
    const [base = "", fragment = ""] = ref.split("#");
    const isPointer = /^(\/|$)/.test(fragment);
    if (!base && isPointer) return follow(fragment, root);
    named ??= namedSchemasIn(root, new Map());
    return isPointer ? follow(fragment, named.get(base)) : named.get(`#${fragment}`);
  };
}

function follow(pointer: string, from: Json | undefined): Json | undefined {
  let at = from;
  for (const step of pointer.split("/").slice(1)) {
    const key = decode(step).replaceAll("~1", "/").replaceAll("~0", "~");
    const holds = typeof at === "object" && at !== null && Object.hasOwn(at, key);
    at = holds ? (at as JsonObject)[key] : undefined;
  }
  return at;
}

/** Some generators do not escape a `%` in a pointer, so a step that cannot be decoded is literal. */
function decode(step: string): string {
  try {
    return decodeURIComponent(step);
  } catch {
    return step;
  }
}

/** Collects the schemas that have an `$id` or an `$anchor`. An anchor is stored as "#name". */
function namedSchemasIn(value: Json, named: Map<string, JsonObject>): Map<string, JsonObject> {
  if (typeof value !== "object" || value === null) return named;
  if (isObject(value)) {
    const { $id, $anchor = value.$dynamicAnchor } = value;
    if (typeof $id === "string") named.set($id.replace(/#$/, ""), value);
    if (typeof $anchor === "string") named.set(`#${$anchor}`, value);
  }
  for (const inner of Object.values(value)) namedSchemasIn(inner, named);
  return named;
}
