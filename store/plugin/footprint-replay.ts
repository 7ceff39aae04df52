// A replay that adds the footprint to each change that was recorded without one, as all were in
// format 1. Undo, shortening and erasure read such entries through it, and then treat all alike.

import { isHookName } from "../../protocol/hooks.ts";
import type { PatchWatcher } from "../chart/patch.ts";
import type { Entry } from "../stream/transcript.ts";
import type { PluginEntry } from "./entries.ts";
import { FootprintRecorder } from "./footprint.ts";
import { keysWrittenBy } from "./keys.ts";
import { PluginState } from "./state.ts";

export class FootprintReplay extends PluginState {
  /** The recorder of each scope that the entry being applied changes, if its footprint is wanted. */
  #recorders: Map<string, FootprintRecorder> | undefined;
  #needsInverse = false;

  /** Applies an entry, and returns it with the keys that it wrote, and with its inverse if asked. */
  complete(raw: Entry, needsInverse: boolean): PluginEntry {
    const entry = raw as PluginEntry;
    this.#needsInverse = needsInverse && entry.type === "finished";
    const isComplete = this.#needsInverse ? !lacksInverse(entry) : !!keysWrittenBy(entry);
    const recorders = isComplete ? undefined : new Map<string, FootprintRecorder>();
    this.#recorders = recorders;
    this.apply(entry);
    this.#recorders = undefined;
    if (!recorders) return entry;
    const completed = <Change extends object>(change: Change & { scope?: string }): Change => ({
      ...change,
      ...recorders.get(change.scope ?? "")?.footprint(),
    });
    if (entry.type !== "migrated") return completed(entry);
    return { ...entry, changes: entry.changes.map(completed) };
  }

  protected override watchPatches(scope: string): PatchWatcher | undefined {
    if (!this.#recorders) return undefined;
    const recorder = new FootprintRecorder(scope, this.#needsInverse);
    this.#recorders.set(scope, recorder);
    return recorder.watch;
  }
}

export function lacksInverse(entry: PluginEntry): boolean {
  return (
    entry.type === "finished" &&
    entry.patch !== undefined &&
    !entry.inverse &&
    !isHookName(entry.tool)
  );
}
