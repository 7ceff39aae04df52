// A session field is a top-level field of a state that many sessions share, whose name says which
// session's call made it. The `memory` plugin keeps each memory in one. An erasure takes a session's
// fields out of every change that the stream records, and so needs none of the plugin's code. The
// stream still replays afterwards, since no patch to another field depends on them.
//
// Other calls may delete such a field, but never change it. That is no conflict for an undo of the
// call that made it, which would only delete it too.
import { isObject, type Json } from "../../protocol/json.ts";
import type { Patch } from "../chart/patch.ts";
import type { PluginEntry } from "./entries.ts";

export type FieldSource = { session: string | undefined; call: string };
export type FieldTest = (field: string) => boolean;

type Change = { patch?: Patch[]; inverse?: Patch[]; wrote?: string[] };

const prefix = "$from ";

export function sessionFieldOf({ session = "", call }: FieldSource): string {
  return `${prefix}${session} ${call}`;
}

/** Returns undefined unless this is the name of a session field. */
export function sourceOfField(field: string): FieldSource | undefined {
  if (!field.startsWith(prefix)) return undefined;
  const [, session, call = ""] = field.split(" ");
  return { session: session || undefined, call };
}

/** Returns the top-level field that a key is in, or "" if the key is not in a state's field. */
function fieldOfKey(key: string): string {
  const [space, , field = ""] = key.split("/");
  return space === "state" ? decodeURIComponent(field) : "";
}

export function isSessionFieldKey(key: string): boolean {
  return fieldOfKey(key).startsWith(prefix);
}

/**
 * Returns an inverse that does not put back a field whose own call has been undone since the field
 * was deleted.
 */
export async function withoutUndoneFields(
  inverse: Patch[],
  wasUndone: (call: string) => Promise<boolean>,
): Promise<Patch[]> {
  const kept: Patch[] = [];
  for (const patch of inverse) {
    const source = patch[0] === "+" ? sourceOfField(String(patch[1][0])) : undefined;
    if (!source || !(await wasUndone(source.call))) kept.push(patch);
  }
  return kept;
}

/** Lists the fields of a state that pass `test`. */
export function fieldsIn(state: Json | undefined, test: FieldTest): string[] {
  return isObject(state) ? Object.keys(state).filter(test) : [];
}

/** Whether the patches put anything but session fields in a state, or take anything else out. */
export function changesOtherFields(patches: Patch[]): boolean {
  const isOther = (field: string): boolean => !field.startsWith(prefix);
  return patches.some(([, path, value]) =>
    path.length > 0
      ? isOther(String(path[0]))
      : !isObject(value) || Object.keys(value).some(isOther),
  );
}

/** Returns the entry without a trace of these fields, which is the entry itself if it has none. */
export function withoutFields(entry: PluginEntry, isErased: FieldTest): PluginEntry {
  if (entry.type !== "migrated" && entry.type !== "snapshot")
    return changeWithout(entry as PluginEntry & Change, isErased);
  const changes = entry.changes && mapped(entry.changes, (each) => [changeWithout(each, isErased)]);
  return changes === entry.changes ? entry : ({ ...entry, changes } as PluginEntry);
}

function changeWithout<Each extends Change>(change: Each, isErased: FieldTest): Each {
  const patchWithout = (patch: Patch): Patch[] => {
    const [op, path, value] = patch;
    if (path.length > 0) return isErased(String(path[0])) ? [] : [patch];
    if (fieldsIn(value, isErased).length === 0) return [patch];
    const kept = Object.entries(value as object).filter(([field]) => !isErased(field));
    return [[op, path, Object.fromEntries(kept)]];
  };
  const keyWithout = (key: string): string[] => (isErased(fieldOfKey(key)) ? [] : [key]);
  const patch = change.patch && mapped(change.patch, patchWithout);
  const inverse = change.inverse && mapped(change.inverse, patchWithout);
  const wrote = change.wrote && mapped(change.wrote, keyWithout);
  const isSame = patch === change.patch && inverse === change.inverse && wrote === change.wrote;
  return isSame ? change : { ...change, patch, inverse, wrote };
}

/** Works as `flatMap` does, but returns the same list if no item has changed. */
function mapped<Item>(items: Item[], change: (item: Item) => Item[]): Item[] {
  const result = items.flatMap(change);
  const isSame = result.length === items.length && result.every((item, i) => item === items[i]);
  return isSame ? items : result;
}
