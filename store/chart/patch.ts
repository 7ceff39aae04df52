// Patches to JSON values, which is how charts and plugin states are stored. `Draft` and `diff` make
// patches, `Patcher` applies them, and `inverseOf` reverses them. All of them preserve the order of keys.
import { enablePatches, freeze, Immer, type Patch as ImmerPatch } from "immer";
import { isObject, type Json, type JsonObject, toJson } from "../../protocol/json.ts";

enablePatches();
const immer = new Immer();

export type Path = (string | number)[];

/**
 * One change to a JSON value, which adds, replaces or removes. An empty path is the whole value.
 * `index` is where among an object's keys an added one goes, if not last.
 */
export type Patch = [op: "+" | "=" | "-", path: Path, value?: Json, index?: number];

/** A wrapper around the value, so that the whole value can be replaced like any part of it. */
type Box = { value: Json };
type Container = Record<string | number, Json>;
/** The container and the key that a patch's path leads to. */
export type Target = { parent: Container; key: string | number };

/** A long replay freezes its copies when it has this many, so that replaced ones can be collected. */
const maxUnfrozenCopies = 10_000;
/** Moving a key takes a pass over its object, so an object with more moved keys is replaced whole. */
const maxMoves = 32;

/**
 * Applies one list of patches after another, as a replay does. A container is copied the first time
 * that a patch reaches it, and is then changed in place until `freeze`. A thousand small changes to
 * a wide object therefore cost one copy of it, and not a thousand.
 */
export class Patcher {
  readonly #copies = new Set<Json>();

  /**
   * Returns the new value, which shares whatever did not change with `base`. Call `freeze` before
   * handing it out. `beforeEach` is called with each patch and its target, before the patch is
   * applied.
   */
  apply(base: Json, patches: Patch[], beforeEach?: (target: Target, patch: Patch) => void): Json {
    if (this.#copies.size > maxUnfrozenCopies) this.freeze();
    const box: Box = { value: base };
    for (const patch of patches) {
      const target = this.#targetOf(box, patch[1]);
      beforeEach?.(target, patch);
      applyAt(target, patch);
    }
    return box.value ?? null;
  }

  freeze(): void {
    for (const copy of this.#copies) Object.freeze(copy);
    this.#copies.clear();
  }

  #targetOf(box: Box, path: Path): Target {
    let parent: Container = box;
    let key: string | number = "value";
    for (const step of path) {
      const child = valueAt({ parent, key });
      if (typeof child !== "object" || !child || step === "__proto__") {
        throw new Error(`a patch leads nowhere, at ${path.join(".")}`);
      }
      const copy: Json = this.#copies.has(child) ? child : shallowCopy(child);
      this.#copies.add(copy);
      parent[key] = copy;
      [parent, key] = [copy as Container, step];
    }
    return { parent, key };
  }
}

/**
 * Returns a frozen value that shares whatever did not change with `base`. Immer's `applyPatches` is
 * not used, because it refuses a path through the key "constructor", which a state may well have.
 */
export function applyPatches(base: Json, patches: Patch[]): Json {
  const patcher = new Patcher();
  const value = patcher.apply(base, patches);
  patcher.freeze();
  return value;
}

/**
 * Returns the inverse of a patch that is about to be applied at `target`. With `keepOrder`, keys go
 * back to where they were, which costs a pass over their object.
 */
export function inverseOf(target: Target, [op, path, value]: Patch, keepOrder: boolean): Patch[] {
  const { parent, key } = target;
  const isList = Array.isArray(parent);
  const old = isList && op === "+" ? undefined : valueAt(target);
  if (old === undefined) return op === "-" ? [] : [["-", path]];
  if (op !== "-") return diff(value ?? null, old, path, keepOrder);
  const keys = keepOrder && !isList ? Object.keys(parent) : [];
  const index = keys.indexOf(String(key));
  return [index < keys.length - 1 ? ["+", path, old, index] : ["+", path, old]];
}

function valueAt({ parent, key }: Target): Json | undefined {
  return Object.hasOwn(parent, key) ? parent[key] : undefined;
}

function shallowCopy(container: Json[] | JsonObject): Json {
  return Array.isArray(container) ? [...container] : { ...container };
}

function applyAt({ parent, key }: Target, [op, , given, index]: Patch): void {
  const value = freeze(given ?? null, true);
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

/** A mutable copy of a value. Its cost depends on the size of the changes, and not of the value. */
export class Draft {
  readonly #base: Json;
  readonly #box: Box;

  constructor(base: Json) {
    this.#base = base;
    this.#box = immer.createDraft<object>({ value: base }) as Box;
  }

  get value(): Json {
    return this.#box.value;
  }

  set value(next: Json) {
    this.#box.value = next;
  }

  /** Ends the draft. `what` names the value in errors. */
  finish(what: string): Patch[] {
    let changes: ImmerPatch[] = [];
    const finished = immer.finishDraft(this.#box as object, (patches) => {
      changes = patches;
    }) as Box;
    const patches = withMoves(changes, this.#base, finished.value).map(
      ({ op, path, value }): Patch => {
        const inner = path.slice(1);
        // Setting a field to undefined removes it, as it would in JSON.
        const cleared = value === undefined && typeof inner.at(-1) === "string";
        if (cleared || op === "remove") return ["-", inner];
        return [op === "add" ? "+" : "=", inner, toJson(value ?? null, [what, ...inner].join("."))];
      },
    );
    return toJson(patches, `The change to ${what}`) as Patch[];
  }
}

/**
 * Adds the changes that move a key to the end of its object if it was deleted and set again, as
 * JavaScript does. Immer treats such a key as staying in place. The added changes hold the key's
 * whole value, so Immer's own changes to that value are left out.
 */
function withMoves(changes: ImmerPatch[], before: Json, after: unknown): ImmerPatch[] {
  const replaced = new Map(changes.map(({ path }, nth) => [JSON.stringify(path), nth]));
  const moves: ImmerPatch[] = [];
  const walk = (from: unknown, to: unknown, path: Path): void => {
    if (from === to || replaced.has(JSON.stringify(path))) return;
    if (Array.isArray(from) && Array.isArray(to)) {
      for (const [i, item] of to.entries()) if (item !== from[i]) walk(from[i], item, [...path, i]);
    } else if (isObject(from) && isObject(to)) {
      const keys = Object.keys(to);
      const nthChange = (key: string): number => replaced.get(JSON.stringify([...path, key])) ?? 0;
      const firstMoved = indexOfFirstMoved(from, keys, nthChange);
      for (const [i, key] of keys.entries()) {
        const value = to[key];
        if (i >= firstMoved) {
          const at = [...path, key];
          moves.push({ op: "remove", path: at }, { op: "add", path: at, value });
        } else if (value !== from[key]) walk(from[key], value, [...path, key]);
      }
    }
  };
  walk(before, after, ["value"]);
  if (moves.length === 0) return changes;
  const moved = new Set(moves.map(({ path }) => JSON.stringify(path)));
  const isMoved = ({ path }: ImmerPatch): boolean =>
    path.some((_, i) => moved.has(JSON.stringify(path.slice(0, i + 1))));
  return [...changes.filter((change) => !isMoved(change)), ...moves];
}

/** Finds the first of `keys` that Immer's changes to `old` would leave out of order. */
function indexOfFirstMoved(
  old: object,
  keys: string[],
  nthChange: (key: string) => number,
): number {
  const oldKeys = Object.keys(old);
  let [nextOld, lastAdded] = [0, -1];
  for (const [index, key] of keys.entries()) {
    if (key === oldKeys[nextOld] || Object.hasOwn(old, key)) {
      nextOld = oldKeys.indexOf(key, nextOld) + 1;
      if (nextOld === 0) return index;
    } else if (!isIndex(key)) {
      // JavaScript puts a new key last, unless it is an index, which has its place by its number.
      if (nthChange(key) < lastAdded) return index;
      [nextOld, lastAdded] = [oldKeys.length, nthChange(key)];
    }
  }
  return keys.length;
}

function isIndex(key: string): boolean {
  return /^(0|[1-9]\d{0,9})$/.test(key) && Number(key) < 2 ** 32 - 1;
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
  const walkObject = (from: Container, to: Container, path: Path): void => {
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
