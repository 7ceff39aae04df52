// Patches to JSON values, which is how charts and plugin states are stored. `Draft` and `diff` make
// patches, `Patcher` applies them, and `inverseOf` reverses them. All of them preserve the order of keys.
import { isObject, type Json, type JsonObject } from "../../protocol/json.ts";
import {
  type Chunked,
  type ChunkedJson,
  ChunkedObject,
  type Container,
  childOf,
  chunk,
  isChunked,
  isContainer,
  isList,
  type Key,
  plainOf,
  widthOf,
} from "../state/chunked.ts";

export type Path = (string | number)[];

/**
 * One change to a JSON value, which adds, replaces or removes. An empty path is the whole value.
 * `index` is where among an object's keys an added one goes, if not last.
 */
export type Patch = [op: "+" | "=" | "-", path: Path, value?: Json, index?: number];

/** The container and the key that a patch's path leads to. */
export type Target = { parent: Container; key: Key };
export type PatchWatcher = (target: Target, patch: Patch) => void;

/** A long replay freezes its copies when it has this many, so that replaced ones can be collected. */
const maxUnfrozenCopies = 10_000;
/** Moving a key takes a pass over its object, so an object with more moved keys is replaced whole. */
const maxMoves = 32;

/**
 * Applies one list of patches after another, as a replay does. A container is copied the first time
 * that a patch reaches it, and is then changed in place until `freeze`. A thousand small changes to
 * a wide object therefore cost one copy of it, and not a thousand.
 */
export class Patcher<Value extends ChunkedJson = Json> {
  readonly #copies = new Set<Container>();
  readonly #maxPlainWidth: number | undefined;

  /** A container that is wider than `maxPlainWidth` is chunked, and is then never copied again. */
  constructor(maxPlainWidth?: Chunked extends Value ? number : never) {
    this.#maxPlainWidth = maxPlainWidth;
  }

  /**
   * Returns the new value, which shares whatever did not change with `base`. Call `freeze` before
   * handing it out. `beforeEach` is called with each patch and its target, before the patch is
   * applied.
   */
  apply(base: Value, patches: Patch[], beforeEach?: PatchWatcher): Value {
    if (this.#copies.size > maxUnfrozenCopies) this.freeze();
    let value: ChunkedJson = base;
    for (const patch of patches) {
      if (patch[1].length > 0) value = this.#applyWithin(value, patch, 0, beforeEach);
      else {
        beforeEach?.({ parent: { value: plainOf(value) }, key: "value" }, patch);
        value = patch[0] === "-" ? null : deepFreeze(patch[2] ?? null);
      }
    }
    return value as Value;
  }

  freeze(): void {
    if (this.#copies.size === 0) return;
    for (const copy of this.#copies) Object.freeze(copy);
    this.#copies.clear();
  }

  /** Returns what becomes of `value`, which is `depth` steps along the patch's path. */
  #applyWithin(
    value: ChunkedJson | undefined,
    patch: Patch,
    depth: number,
    beforeEach?: PatchWatcher,
  ): Container {
    const path = patch[1];
    const key = path[depth] as Key;
    if (!isContainer(value) || key === "__proto__")
      throw new Error(`a patch leads nowhere, at ${path.join(".")}`);
    const parent = this.#toChange(value);
    if (depth === path.length - 1) {
      beforeEach?.({ parent, key }, patch);
      if (isChunked(parent)) return applyToChunked(parent, key, patch);
      applyInPlace(parent as JsonObject, key, patch);
      return parent;
    }
    const child = this.#applyWithin(childOf(parent, key), patch, depth + 1, beforeEach);
    if (isChunked(parent) || isChunked(child)) return chunk(parent).with(key, child);
    (parent as JsonObject)[key] = child;
    return parent;
  }

  #toChange(container: Container): Container {
    if (isChunked(container) || this.#copies.has(container)) return container;
    if (this.#maxPlainWidth !== undefined && widthOf(container) > this.#maxPlainWidth)
      return chunk(container);
    const copy = Array.isArray(container) ? [...container] : { ...container };
    this.#copies.add(copy);
    return copy;
  }
}

/** Returns a frozen value that shares whatever did not change with `base`. */
export function applyPatches(base: Json, patches: Patch[]): Json {
  const patcher = new Patcher();
  const value = patcher.apply(base, patches);
  patcher.freeze();
  return value;
}

/**
 * Returns the inverse of a patch that is about to be applied at `target`. With `keepOrder`, keys go
 * back to where they were, which costs a pass over their object unless it is chunked.
 */
export function inverseOf(target: Target, [op, path, value]: Patch, keepOrder: boolean): Patch[] {
  const { parent, key } = target;
  const found = isList(parent) && op === "+" ? undefined : childOf(parent, key);
  if (found === undefined) return op === "-" ? [] : [["-", path]];
  const old = plainOf(found);
  if (op !== "-") return diff(value ?? null, old, path, keepOrder);
  if (!keepOrder || isList(parent)) return [["+", path, old]];
  const index =
    parent instanceof ChunkedObject ? parent.indexOf(key) : Object.keys(parent).indexOf(`${key}`);
  return [index < widthOf(parent) - 1 ? ["+", path, old, index] : ["+", path, old]];
}

/** Whatever is already frozen is taken to be frozen throughout. */
function deepFreeze(value: Json): Json {
  if (Object.isFrozen(value)) return value;
  for (const child of Object.values(Object.freeze(value) as JsonObject)) deepFreeze(child);
  return value;
}

function applyInPlace(
  parent: Record<Key, ChunkedJson>,
  key: Key,
  [op, , given, index]: Patch,
): void {
  const value = deepFreeze(given ?? null);
  if (Array.isArray(parent) && op === "+") parent.splice(Number(key), 0, value);
  else if (Array.isArray(parent) && op === "-") parent.splice(Number(key), 1);
  else if (op === "-") delete parent[key];
  else if (index === undefined) parent[key] = value;
  else {
    const after = Object.entries(parent).slice(index);
    for (const [later] of after) delete parent[later];
    Object.assign(parent, { [key]: value }, Object.fromEntries(after));
  }
}

function applyToChunked(parent: Chunked, key: Key, patch: Patch): Chunked {
  const [op, , given, index] = patch;
  const value = deepFreeze(given ?? null);
  if (parent instanceof ChunkedObject)
    return op === "-" ? parent.without(key) : parent.with(key, value, index);
  if (op === "+" && Number(key) >= 0) return parent.inserting(key, value);
  if (parent.get(key) !== undefined)
    return op === "-" ? parent.without(key) : parent.with(key, value);
  // A patch to an item that the list lacks must do just what it does to a plain list.
  const items = parent.map((item) => item);
  applyInPlace(items as unknown as JsonObject, key, patch);
  return chunk(items as Json[]);
}

/**
 * The patches that turn `before` into `after`, which are both at `root` in a larger value. Without
 * `keepOrder`, an object whose keys have only moved counts as unchanged.
 */
export function diff(before: Json, after: Json, root: Path = [], keepOrder = true): Patch[] {
  const patches: Patch[] = [];
  const walk = (from: Json | undefined, to: Json, parent: Path, key?: string | number): void => {
    if (from === to) return;
    const path = key === undefined ? parent : [...parent, key];
    if (Array.isArray(from) && Array.isArray(to)) walkList(from, to, path);
    else if (isObject(from) && isObject(to)) walkObject(from as JsonObject, to as JsonObject, path);
    else patches.push(["=", path, to]);
  };
  const walkList = (from: Json[], to: Json[], path: Path): void => {
    // Items are removed from the end, since removing one moves those after it.
    for (let i = from.length - 1; i >= to.length; i -= 1) patches.push(["-", [...path, i]]);
    for (const [i, item] of to.entries()) {
      if (i < from.length) walk(from[i], item, path, i);
      else patches.push(["+", [...path, i], item]);
    }
  };
  const walkObject = (from: JsonObject, to: JsonObject, path: Path): void => {
    const [oldKeys, keys] = [Object.keys(from), Object.keys(to)];
    const isInOrder = oldKeys.every((key, i) => key === keys[i]);
    const moved = keepOrder && !isInOrder ? movedKeys(oldKeys, keys) : undefined;
    if (moved && moved.size > maxMoves) {
      patches.push(["=", path, to]);
      return;
    }
    const leaves = (key: string): boolean => !Object.hasOwn(to, key) || !!moved?.has(key);
    const removed = isInOrder ? [] : oldKeys.filter(leaves);
    for (const key of removed.toReversed()) patches.push(["-", [...path, key]]);
    let keptAhead = oldKeys.length - removed.length;
    for (const [index, key] of keys.entries()) {
      const value = to[key] as Json;
      if (Object.hasOwn(from, key) && !moved?.has(key)) {
        keptAhead -= 1;
        walk(from[key], value, path, key);
      } else if (keptAhead > 0) patches.push(["+", [...path, key], value, index]);
      else patches.push(["+", [...path, key], value]);
    }
  };
  walk(before, after, root);
  return patches;
}

/** Returns the fewest old keys that must move. The others are a longest increasing subsequence. */
function movedKeys(oldKeys: string[], keys: string[]): Set<string> {
  type Run = { key: string; place: number; previous: Run | undefined };
  const places = new Map(oldKeys.map((key, place) => [key, place]));
  const moved = new Set(keys.filter((key) => places.has(key)));
  /** For each length, the run of keys in their old order that ends at the earliest place. */
  const runs: Run[] = [];
  for (const key of moved) {
    const place = places.get(key) as number;
    let [low, high] = [0, runs.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((runs[middle] as Run).place < place) low = middle + 1;
      else high = middle;
    }
    runs[low] = { key, place, previous: runs[low - 1] };
  }
  for (let run = runs.at(-1); run; run = run.previous) moved.delete(run.key);
  return moved;
}
