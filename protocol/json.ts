import { LogosError } from "./errors.ts";

/** A value that means the same in every spelling of the wire and in the transcript. */
export type Json = null | boolean | number | string | Json[] | JsonObject;
export type JsonObject = { [key: string]: Json };

export const maxValueBytes = 16 * 1024 * 1024;
export const maxValueDepth = 100;
export const maxValueItems = 2_000_000;

/** JSON spends at most six bytes on one UTF-16 unit. */
const worstExpansion = 6;

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/**
 * Copies a value as JSON would carry it, but refuses what `JSON.stringify` would silently lose,
 * such as a Map or NaN. `what` names the value in errors: "The result of add".
 */
export function toJson(value: unknown, what: string): Json {
  const path: (string | number)[] = [];
  const ancestors: object[] = [];
  let size = 0;
  let items = 0;

  function refuse(found: string): never {
    const where = path.length > 0 ? ` at ${path.join(".")}` : "";
    throw new LogosError("not_json", `${what} is not JSON: found ${found}${where}.`);
  }

  function tooLarge(limit: string): never {
    throw new LogosError("too_large", `${what} is over the limit of ${limit}.`);
  }

  function spend(units: number): void {
    size += units;
    if (size > maxValueBytes) tooLarge(`${maxValueBytes / 2 ** 20} MiB`);
  }

  function copyAt(key: string | number, child: unknown): Json {
    path.push(key);
    const copied = copy(child);
    path.pop();
    return copied;
  }

  function copyFields(source: object): Json {
    const kind = Object.prototype.toString.call(source).slice("[object ".length, -1);
    if (kind !== "Object") refuse(`a value of type ${kind}`);
    const fields: JsonObject = {};
    for (const [key, child] of Object.entries(source)) {
      // MessagePack decoders rename this key, and a patch through it would change prototypes.
      if (key === "__proto__") refuse('the key "__proto__"');
      spend(key.length);
      if (child !== undefined) fields[key.toWellFormed()] = copyAt(key, child);
    }
    return fields;
  }

  function copyObject(source: object): Json {
    if (ArrayBuffer.isView(source)) refuse("binary data (encode it as base64)");
    if (ancestors.includes(source)) refuse("a circular reference");
    if (ancestors.length >= maxValueDepth) tooLarge(`${maxValueDepth} levels of nesting`);
    ancestors.push(source);
    let copied: Json;
    if ("toJSON" in source && typeof source.toJSON === "function") copied = copy(source.toJSON());
    else if (Array.isArray(source)) copied = Array.from(source, (item, i) => copyAt(i, item));
    else copied = copyFields(source);
    ancestors.pop();
    return copied;
  }

  function copy(source: unknown): Json {
    if (++items > maxValueItems) tooLarge(`${maxValueItems} values`);
    spend(typeof source === "string" ? source.length + 2 : 1);
    switch (typeof source) {
      case "string":
        return source.toWellFormed();
      case "number":
        // Adding zero turns -0 into 0, as JSON does.
        return Number.isFinite(source) ? source + 0 : refuse(String(source));
      case "boolean":
        return source;
      case "undefined":
        return null;
      case "object":
        return source === null ? null : copyObject(source);
      default:
        return refuse(`a ${typeof source}`);
    }
  }

  const json = copy(value);
  if (size * worstExpansion > maxValueBytes) spend(Buffer.byteLength(JSON.stringify(json)) - size);
  return json;
}

/** JSON on one line for every reader: some take U+0085, U+2028 and U+2029 for line ends. */
export function jsonLine(value: unknown): string {
  return JSON.stringify(value).replace(
    /[\u007f-\u009f\u2028\u2029]/g,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}
