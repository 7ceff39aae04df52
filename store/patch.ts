import { enablePatches, Immer, type Patch as ImmerPatch } from "immer";
import { isObject, type Json, toJson } from "../protocol/json.ts";

enablePatches();
const immer = new Immer();

/** One change to a JSON value. An empty path replaces the whole value. */
export type Patch = { op: "add" | "replace" | "remove"; path: (string | number)[]; value?: Json };

/** Patches start below this, so that the whole value can be replaced like any part of it. */
type Box = { value: Json };

/** Returns a frozen value that shares whatever did not change with `base`. */
export function applyPatches(base: Json, patches: Patch[]): Json {
  const boxed = patches.map((patch) => ({ ...patch, path: ["value", ...patch.path] }));
  return immer.applyPatches<Box>({ value: base }, boxed).value;
}

/** A copy of a value that can be changed freely, at a cost that follows the change alone. */
export class Draft {
  readonly #box: Box;

  constructor(base: Json) {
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
    immer.finishDraft(this.#box as object, (patches) => {
      changes = patches;
    });
    const patches = changes.map(({ op, path, value }) => {
      const inner = path.slice(1);
      // Setting a field to undefined removes it, as it would in JSON.
      const cleared = value === undefined && typeof inner.at(-1) === "string";
      return cleared ? { op: "remove", path: inner } : { op, path: inner, value: value ?? null };
    });
    for (const { path, value } of patches) toJson(value, [what, ...path].join("."));
    return toJson(patches, `The change to ${what}`) as Patch[];
  }
}

/** The patches that turn `before` into `after`. */
export function diff(before: Json, after: Json): Patch[] {
  const patches: Patch[] = [];
  const walk = (from: Json | undefined, to: Json, path: Patch["path"]): void => {
    if (from === to) return;
    const objects = isObject(from) && isObject(to);
    const lists = Array.isArray(from) && Array.isArray(to);
    if (!objects && !lists) {
      patches.push({ op: from === undefined ? "add" : "replace", path, value: to });
      return;
    }
    const pathTo = (key: string): Patch["path"] => [...path, lists ? Number(key) : key];
    const old = new Map(Object.entries(from as object));
    for (const [key, value] of Object.entries(to as object)) {
      walk(old.get(key), value, pathTo(key));
      old.delete(key);
    }
    // From the end, since removing an item moves those after it.
    for (const key of [...old.keys()].reverse()) patches.push({ op: "remove", path: pathTo(key) });
  };
  walk(before, after, []);
  return patches;
}
