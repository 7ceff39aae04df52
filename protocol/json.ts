import { LogosError, messageOf } from "./errors.ts";

/** A value that means the same in every wire encoding and in the transcript. */
export type Json = null | boolean | number | string | Json[] | JsonObject;
export type JsonObject = { [key: string]: Json };

export const maxValueBytes = 16 * 1024 * 1024;
export const maxValueDepth = 100;
export const maxValueItems = 2_000_000;

/** JSON spends at most six bytes on one UTF-16 unit. */
const worstExpansion = 6;
/** JSON spends at most this many further bytes on one value, as on -0.0000012345678901234567. */
const worstValueBytes = 24;

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Copies a value that is known to be JSON, several times as fast as `structuredClone` does. */
export function copyJson<Value>(value: Value): Value {
  if (typeof value !== "object" || !value) return value;
  if (Array.isArray(value)) return value.map(copyJson) as Value;
  const copy = { ...value };
  for (const key in copy) copy[key] = copyJson(copy[key]);
  return copy;
}

/**
 * Copies a value as JSON would carry it, but refuses what `JSON.stringify` would silently lose,
 * such as a Map or NaN. `what` names the value in errors: "The result of add".
 */
export function toJson(value: unknown, what: string): Json {
  return new Copier(what).copyRoot(value);
}

class Copier {
  readonly #what: string;
  readonly #path: (string | number)[] = [];
  readonly #ancestors: object[] = [];
  #size = 0;
  #items = 0;

  constructor(what: string) {
    this.#what = what;
  }

  copyRoot(value: unknown): Json {
    let json: Json;
    try {
      json = this.#copy(value);
    } catch (thrown) {
      if (thrown instanceof LogosError) throw thrown;
      this.#refuse(`a getter or a toJSON() that threw "${messageOf(thrown)}"`);
    }
    // `#size` is only a lower bound, so measure exactly when the value could be over the limit.
    if (this.#size * worstExpansion + this.#items * worstValueBytes > maxValueBytes)
      this.#addSize(Buffer.byteLength(JSON.stringify(json)) - this.#size);
    return json;
  }

  #copy(source: unknown): Json {
    if (++this.#items > maxValueItems) this.#tooLarge(`${maxValueItems} values`);
    this.#addSize(typeof source === "string" ? source.length + 2 : 1);
    switch (typeof source) {
      case "string":
        return source.toWellFormed();
      case "number":
        // Adding zero turns -0 into 0, as JSON does.
        return Number.isFinite(source) ? source + 0 : this.#refuse(String(source));
      case "boolean":
        return source;
      case "undefined":
        return null;
      case "object":
        return source === null ? null : this.#copyObject(source);
      default:
        return this.#refuse(`a ${typeof source}`);
    }
  }

  #copyObject(source: object): Json {
    const ancestors = this.#ancestors;
    if (ArrayBuffer.isView(source)) this.#refuse("binary data (encode it as base64)");
    if (ancestors.includes(source)) this.#refuse("a circular reference");
    if (ancestors.length >= maxValueDepth) this.#tooLarge(`${maxValueDepth} levels of nesting`);
    ancestors.push(source);
    let copied: Json;
    if ("toJSON" in source && typeof source.toJSON === "function")
      copied = this.#copy(source.toJSON());
    else copied = Array.isArray(source) ? this.#copyItems(source) : this.#copyFields(source);
    ancestors.pop();
    return copied;
  }

  #copyItems(source: unknown[]): Json {
    const items: Json[] = [];
    for (let i = 0; i < source.length; i += 1) {
      this.#path.push(i);
      items.push(this.#copy(source[i]));
      this.#path.pop();
    }
    return items;
  }

  #copyFields(source: object): Json {
    const tag = Object.prototype.toString.call(source);
    if (tag !== "[object Object]")
      this.#refuse(`a value of type ${tag.slice("[object ".length, -1)}`);
    const fields: JsonObject = {};
    for (const key of Object.keys(source)) {
      // MessagePack decoders rename this key, and a patch through it would change prototypes.
      if (key === "__proto__") this.#refuse('the key "__proto__"');
      this.#addSize(key.length);
      this.#path.push(key);
      const child = (source as Record<string, unknown>)[key];
      if (child !== undefined) fields[key.toWellFormed()] = this.#copy(child);
      this.#path.pop();
    }
    return fields;
  }

  #addSize(units: number): void {
    this.#size += units;
    if (this.#size > maxValueBytes) this.#tooLarge(`${maxValueBytes / 2 ** 20} MiB`);
  }

  #refuse(found: string): never {
    const where = this.#path.length > 0 ? ` at ${this.#path.join(".")}` : "";
    throw new LogosError("not_json", `${this.#what} is not JSON: found ${found}${where}.`);
  }

  #tooLarge(limit: string): never {
    throw new LogosError("too_large", `${this.#what} is over the limit of ${limit}.`);
  }
}

/**
 * Returns JSON that is one line to every reader. Some take U+0085, U+2028 and U+2029 for line ends.
 */
export function jsonLine(value: unknown): string {
  return JSON.stringify(value).replace(
    /[\u007f-\u009f\u2028\u2029]/g,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}
