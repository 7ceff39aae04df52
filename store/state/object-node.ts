// An object in a draft. It keeps the keys that were set and those that were deleted, in the order
// that JavaScript would leave them.
import type { JsonObject } from "../../protocol/json.ts";
import type { Path } from "../chart/patch.ts";
import { ChunkedObject, childOf, isIndex, type Key } from "./chunked.ts";
import { type DraftContext, DraftNode, type PatchRecorder } from "./draft-node.ts";
import { inspectHook, shallowCopyOfThis } from "./view.ts";

type Base = JsonObject | ChunkedObject;

/** Every write is trapped, so all the proxies can share one target. */
const target = { [inspectHook]: shallowCopyOfThis };

export class ObjectNode extends DraftNode<Base> {
  #assigned: Map<string, unknown> | undefined;
  /** The keys of `base` that were deleted. One that is set again stays here, since it has moved. */
  #deleted: Set<string> | undefined;

  constructor(context: DraftContext, base: Base, parent?: DraftNode, key?: Key) {
    super(context, target, base, parent, key);
  }

  get(_: object, key: string | symbol): unknown {
    this.assertOpen();
    if (typeof key === "string") {
      if (this.#assigned?.has(key)) return this.#assigned.get(key);
      const value = this.#deleted?.has(key) ? undefined : this.readBase(key);
      if (value !== undefined) return value;
    }
    return Reflect.get(Object.prototype, key, this.proxy);
  }

  set(_: object, key: string | symbol, value: unknown): boolean {
    this.assertOpen();
    if (typeof key === "symbol") throw new TypeError("A key in ctx.state cannot be a symbol");
    if (key === "__proto__") return Reflect.set(Object.prototype, key, value, this.proxy);
    this.markChanged();
    this.#assigned ??= new Map();
    this.#assigned.set(key, value);
    return true;
  }

  deleteProperty(_: object, key: string | symbol): boolean {
    if (!this.#hasOwn(key)) return true;
    this.markChanged();
    this.#assigned?.delete(key);
    this.#deleted ??= new Set();
    if (this.#isInPlace(key)) this.#deleted.add(key);
    return true;
  }

  has(_: object, key: string | symbol): boolean {
    return this.#hasOwn(key) || key in Object.prototype;
  }

  ownKeys(): string[] {
    this.assertOpen();
    const added = this.#addedKeys();
    const keys = [...this.#baseKeys().filter((key) => !this.#deleted?.has(key)), ...added];
    return added.some(isIndex)
      ? Object.keys(Object.fromEntries(keys.map((key) => [key, 0])))
      : keys;
  }

  getOwnPropertyDescriptor(_: object, key: string | symbol): PropertyDescriptor | undefined {
    if (!this.#hasOwn(key)) return undefined;
    const value = this.#assigned?.has(key) ? this.#assigned.get(key) : this.peekBase(key);
    return { value, writable: true, enumerable: true, configurable: true };
  }

  recordChanges(recorder: PatchRecorder, path: Path): void {
    if (!this.isChanged) return;
    for (const child of this.changedChildren) {
      const key = String(child.key);
      if (!this.#assigned?.has(key) && !this.#deleted?.has(key))
        child.recordChanges(recorder, [...path, key]);
    }
    for (const key of this.#keysBackInPlace()) this.#deleted?.delete(key);
    for (const key of this.#deleted ?? []) recorder.remove([...path, key]);
    for (const [key, value] of this.#assigned ?? []) {
      const isInPlace = this.#isInPlace(key);
      // Setting a field to undefined removes it, as it would in JSON.
      if (value === undefined) {
        if (isInPlace) recorder.remove([...path, key]);
      } else if (isInPlace) this.recordChild(recorder, [...path, key], key, value);
      else recorder.add([...path, key], value);
    }
  }

  recordReplacement(recorder: PatchRecorder, path: Path, value: object): boolean {
    if (Object.getPrototypeOf(value) !== Object.prototype) return false;
    const fields = new Map(Object.entries(value).filter(([, each]) => each !== undefined));
    const oldKeys = this.#baseKeys();
    const names = [...fields.keys()].filter((key) => !isIndex(key));
    const isInOrder = oldKeys
      .filter((key) => fields.has(key) && !isIndex(key))
      .every((key, nth) => key === names[nth]);
    if (!isInOrder || fields.has("__proto__")) return false;
    const removed = oldKeys.filter((key) => !fields.has(key));
    const kept = oldKeys.filter((key) => fields.get(key) === this.peekBase(key));
    if (this.isWholeSmaller(path, removed.length + fields.size - kept.length, kept)) return false;
    for (const key of removed) recorder.remove([...path, key]);
    for (const [key, each] of fields) {
      if (childOf(this.base, key) === undefined) recorder.add([...path, key], each);
      else this.recordChild(recorder, [...path, key], key, each);
    }
    return true;
  }

  #hasOwn(key: string | symbol): key is string {
    this.assertOpen();
    return typeof key === "string" && (!!this.#assigned?.has(key) || this.#isInPlace(key));
  }

  #isInPlace(key: string): boolean {
    return !this.#deleted?.has(key) && childOf(this.base, key) !== undefined;
  }

  #baseKeys(): string[] {
    return this.base instanceof ChunkedObject ? this.base.keys() : Object.keys(this.base);
  }

  #addedKeys(): string[] {
    return [...(this.#assigned?.keys() ?? [])].filter((key) => !this.#isInPlace(key));
  }

  /** Lists the keys that were deleted and set again, but that have not moved among the others. */
  #keysBackInPlace(): string[] {
    const { base } = this;
    const deleted = this.#deleted;
    if (!deleted) return [];
    const added = this.#addedKeys().filter((key) => this.#assigned?.get(key) !== undefined);
    if (!added.some((key) => deleted.has(key))) return [];
    const keys = base instanceof ChunkedObject ? undefined : Object.keys(base);
    const keyAt = (index: number): string | undefined =>
      base instanceof ChunkedObject ? base.keyAt(index) : keys?.[index];
    const size = base instanceof ChunkedObject ? base.size : (keys?.length ?? 0);
    let next = size;
    while (next > 0 && deleted.has(keyAt(next - 1) as string)) next -= 1;
    // The keys from `next` on were all deleted. Those that came back first and in order have not moved.
    return added.filter((key) => {
      if (isIndex(key)) return deleted.has(key);
      while (next < size && keyAt(next) !== key) next += 1;
      return next < size;
    });
  }
}
