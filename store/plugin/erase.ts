// Plans the erasure of removed sessions from a plugin's stream, for `Journal.erase`. Their entries
// are replaced, at the same positions, by `erased` entries. Those keep only the changes to a state that
// other sessions share, and what other sessions' undos need in order to find their conflicts.
import { createHash } from "node:crypto";
import { originOf, rootCallOf } from "../../protocol/call-id.ts";
import { readPages } from "../stream/read.ts";
import type { Rewrite, Transcript } from "../stream/transcript.ts";
import {
  changesOf,
  type Erased,
  type PluginEntry,
  type RetainedCall,
  type SnapshotPart,
  type StateChange,
  withKept,
} from "./entries.ts";
import type { ErasedSessions } from "./erased-sessions.ts";
import { FootprintReplay } from "./footprint-replay.ts";
import { ancestorsOf, keysOfPatches, keysWrittenBy } from "./keys.ts";
import { isOwnerScope } from "./owner-scope.ts";
import { changesOtherFields, fieldsIn, withoutFields } from "./session-fields.ts";
import { savedStateKey } from "./snapshots.ts";
import { PluginState } from "./state.ts";

/**
 * What may still hold a session's data after its erasure, and how many entries do.
 *
 *   shared-state   Its calls changed the shared state, and those changes stay.
 *   owner-state    The same, for the state of an owner who is not erased.
 *   later-anchor   Another caller later wrote a key that it had written, and may have copied that.
 *   unsettled      A call of it has yet to be rolled back, and its anchor is needed for that.
 *   snapshot       The stream was shortened, and no longer says who wrote the shared state before.
 */
export type Unreached = {
  kind: "shared-state" | "owner-state" | "later-anchor" | "unsettled" | "snapshot";
  count: number;
};

/** `entries` is how many were rewritten. */
export type Erasure = { entries: number; unreached: Unreached[] };

/** Stands for the part of a key that only an erased session had used. */
const erasedKeyPart = "(erased)";

export function digestOfCall(call: string): string {
  return createHash("sha256").update(rootCallOf(call)).digest("hex").slice(0, 16);
}

/** Returns those of these top-level calls that were erased. Unless there are none, it reads the whole stream. */
export async function findErasedCalls(
  transcript: Transcript,
  plugin: string,
  calls: string[],
): Promise<Set<string>> {
  if (calls.length === 0) return new Set();
  const digests = new Set<string | undefined>();
  for await (const page of readPages<PluginEntry>(transcript, { kind: "plugin", name: plugin }))
    for (const entry of page) if (entry.type === "erased") digests.add(entry.digest);
  return new Set(calls.filter((call) => digests.has(digestOfCall(call))));
}

/**
 * `current` is the plugin's state now. It must have forgotten the sessions. If it still has session
 * fields of theirs, the plan is only the `deletions` of those, and must be made again after them.
 */
export async function planErasure(
  transcript: Transcript,
  current: PluginState,
  sessions: ErasedSessions,
): Promise<Erasure & { rewrite?: Rewrite; deletions?: StateChange[] }> {
  const { stream, position: end } = current;
  const eachEntry = async (visit: (entry: PluginEntry) => void): Promise<void> => {
    for await (const page of readPages<PluginEntry>(transcript, stream))
      for (const entry of page) if (entry.seq <= end) visit(entry);
  };
  const eraser = new Eraser(current, sessions);
  await eachEntry((entry) => withKept(entry).forEach(eraser.survey, eraser));
  if (!eraser.isMentioned) return { entries: 0, unreached: eraser.unreached() };

  const replace: PluginEntry[] = [];
  // The result is replayed too, so that a stream which no plugin could open is never written.
  const [original, result] = [new FootprintReplay(stream.name), new PluginState(stream.name)];
  const scopesWithFields = new Set<string>();
  await eachEntry((stored) => {
    if (withoutFields(stored, sessions.isErasedField) !== stored)
      for (const { scope } of changesOf(stored)) scopesWithFields.add(scope);
    const isRepeated = original.isRepeatedStart(stored);
    const entry = original.complete(stored, "session" in stored && stored.session !== undefined);
    const erased = eraser.erase(entry, isRepeated);
    const isChanged = erased !== entry && JSON.stringify(erased) !== JSON.stringify(stored);
    if (isChanged) replace.push(erased);
    result.apply(isChanged ? erased : stored);
  });
  const deletions = [...scopesWithFields].flatMap((scope): StateChange[] => {
    const fields = fieldsIn(original.states.get(scope), sessions.isErasedField);
    return fields.length > 0 ? [{ scope, patch: fields.map((field) => ["-", [field]]) }] : [];
  });
  if (deletions.length > 0) return { entries: 0, unreached: [], deletions };
  const unused = [...sessions.names].filter((name) => sessions.isUnused(name));
  const release = [...eraser.calls, ...unused.map(savedStateKey)];
  const rewrite = replace.length > 0 ? { replace, release } : undefined;
  return { entries: replace.length, unreached: eraser.unreached(), rewrite };
}

/** Sees a stream twice. `survey` must be given every entry before `erase` is given the first. */
class Eraser {
  isMentioned = false;
  /** The calls that have been erased. */
  readonly calls = new Set<string>();
  readonly #sessions: ErasedSessions;
  readonly #unsettled: Set<string>;
  readonly #retained: Set<string>;
  /** For each reused name, the position at which the plugin last dropped that name's state. */
  readonly #forgottenAt = new Map<string, number>();
  /** The position at which each call was last undone or rolled back. */
  readonly #undoneAt = new Map<string, number>();
  /** The calls that stay although they have an erased session's id, and the callers of those. */
  readonly #spared = new Set<string>();
  readonly #sparedCallers = new Set<string>();
  /** The keys of the calls so far that other sessions could undo. */
  readonly #othersKeys = new KeySet();
  readonly #erasedKeys = new KeySet();
  readonly #counts = new Map<Unreached["kind"], number>();

  constructor(current: PluginState, sessions: ErasedSessions) {
    this.#sessions = sessions;
    this.#unsettled = new Set(current.unsettled.keys());
    this.#retained = new Set(current.snapshotWithoutStates().held.map(([call]) => call));
  }

  unreached(): Unreached[] {
    return [...this.#counts].map(([kind, count]) => ({ kind, count }));
  }

  survey(entry: PluginEntry): void {
    const { names, ids, reused, remainingOwners } = this.#sessions;
    this.isMentioned ||= this.#sessions.areMentionedIn(entry);
    const mayBeTheirs = ({ scope, patch }: StateChange): boolean =>
      (scope === "" || remainingOwners.has(scope)) && changesOtherFields(patch);
    if (entry.type === "snapshot" && entry.changes?.some(mayBeTheirs)) this.#count("snapshot");
    if (entry.type === "undone") this.#undoneAt.set(entry.call, entry.seq);
    if (entry.type === "forgotten") {
      for (const name of entry.sessions)
        if (reused.has(name)) this.#forgottenAt.set(name, entry.seq);
    }
    if (!("tool" in entry)) return;
    const { call, session } = entry;
    // A copy that was imported under another name may have sent calls under its original's unique id.
    const isOfCopy = session !== undefined && !names.has(session) && ids.has(originOf(call).caller);
    if (!isOfCopy && !this.#unsettled.has(call)) return;
    this.#spared.add(call);
    this.#sparedCallers.add(originOf(call).caller);
  }

  /** Returns what takes the entry's place, which is the entry itself if it has nothing to erase. */
  erase(given: PluginEntry, isRepeatedStart = false): PluginEntry {
    const entry = withoutFields(given, this.#sessions.isErasedField);
    const isKept = (scope: string): boolean => !this.#isErasedName(scope, entry.seq);
    switch (entry.type) {
      case "snapshot":
        return this.#eraseSnapshot(entry);
      case "migrated":
        if (entry.changes.every(({ scope }) => isKept(scope))) return entry;
        return { ...entry, changes: entry.changes.filter(({ scope }) => isKept(scope)) };
      case "forgotten": {
        const callers = entry.callers.filter((id) => !this.#isErasedCaller(id));
        return { ...entry, sessions: entry.sessions.filter(isKept), callers };
      }
      case "released":
        return this.#isErasedCaller(entry.caller) ? blank(entry) : entry;
      case "step":
        return isKept(entry.scope) && entry.patch.length > 0 ? entry : blank(entry);
      case "erased":
        if (entry.scope && !isKept(entry.scope)) return blank(entry, { digest: entry.digest });
        // What was left of its keys may have come from a session that is now erased too.
        return entry.wrote ? { ...entry, wrote: this.#keysToKeep(entry.wrote) } : entry;
      default:
        if (!("call" in entry)) return entry;
        if (this.#isErasedCall(entry)) return this.#eraseCall(entry, isRepeatedStart);
        this.#noteOthersCall(entry);
        return entry;
    }
  }

  #isErasedName(name: string | undefined, seq: number): boolean {
    if (name === undefined) return false;
    return this.#sessions.isUnused(name) || seq <= (this.#forgottenAt.get(name) ?? 0);
  }

  #isErasedCaller(id: string): boolean {
    return this.#sessions.ids.has(id) && !this.#sparedCallers.has(id);
  }

  #isErasedCall(entry: { call: string; seq: number; type: string; session?: string }): boolean {
    const { call, session, seq, type } = entry;
    const isTheirs =
      this.calls.has(call) ||
      this.#isErasedName(session, seq) ||
      this.#isForErasedOwner(entry) ||
      this.#sessions.ids.has(originOf(call).caller);
    if (isTheirs && type === "started" && this.#unsettled.has(call)) this.#count("unsettled");
    return isTheirs && !this.#spared.has(call);
  }

  /** An owner may have begun a new session since the removal, whose calls must stay. */
  #isForErasedOwner(entry: { seq: number; session?: string; scope?: string }): boolean {
    const { seq, session = "", scope = "" } = entry;
    const { reused, stored } = this.#sessions;
    if (isOwnerScope(scope) && this.#isErasedName(scope, seq)) return true;
    const owner = this.#sessions.erasedOwnerOf(entry);
    if (owner === undefined || (reused.has(owner) && stored.has(session))) return false;
    return this.#isErasedName(owner, seq);
  }

  #eraseCall(entry: PluginEntry & { call: string }, isRepeatedStart: boolean): PluginEntry {
    const { call, seq, at, epoch, more } = entry;
    this.calls.add(call);
    const keys = keysWrittenBy(entry) ?? [];
    if (entry.type === "started") this.#erasedKeys.add(keys);
    const isInPlace = seq > (this.#undoneAt.get(call) ?? 0);
    const change = changesOf(entry).find(
      ({ scope, patch }) => patch.length > 0 && !this.#isErasedName(scope, seq),
    );
    if (change && changesOtherFields(change.patch))
      this.#count(isOwnerScope(change.scope) ? "owner-state" : "shared-state");
    const rest = {
      wrote: isInPlace ? this.#keysToKeep(keys) : undefined,
      ...(change && { scope: change.scope || undefined, patch: change.patch }),
    };
    if (!this.#retained.has(call) || isRepeatedStart)
      return blank(entry, { ...rest, digest: "tool" in entry ? digestOfCall(call) : undefined });
    // A direct call that named the session may be sent again, and must not then run a second time.
    const { type, tool, effect, failed, route, incarnation } = entry as Record<string, unknown>;
    const needed = { type, call, tool, effect, failed, route, incarnation };
    const wrote = rest.wrote ?? (change && []);
    return { seq, at, epoch, ...needed, ...rest, wrote, more } as PluginEntry;
  }

  #noteOthersCall(entry: PluginEntry): void {
    const keys = entry.type === "started" && "keys" in entry ? entry.keys : [];
    if (keys.some((key) => this.#erasedKeys.overlapOf(key))) this.#count("later-anchor");
    if (!("session" in entry) || entry.session === undefined) return;
    this.#othersKeys.add(keys);
    if (entry.type !== "finished") return;
    const { scope = "", inverse = [] } = entry;
    if (scope === "" || isOwnerScope(scope)) this.#othersKeys.add(keysOfPatches(scope, inverse));
  }

  /**
   * A write matters only to the earlier calls whose keys it overlaps. Keys can hold a user's text, so
   * each is cut to what the entries of those calls show anyway.
   */
  #keysToKeep(keys: string[]): string[] | undefined {
    const kept = new Set(keys.flatMap((key) => this.#othersKeys.overlapOf(key) ?? []));
    return kept.size > 0 ? [...kept] : undefined;
  }

  #eraseSnapshot(entry: PluginEntry & SnapshotPart): PluginEntry {
    const isKept = (name?: string): boolean => !this.#isErasedName(name, entry.seq);
    const kept = entry.kept?.map((each) => this.erase(each));
    return {
      ...entry,
      held: entry.held?.flatMap(([call, held]): [string, RetainedCall][] => {
        const { stage, sent, at } = held;
        if (!this.#isErasedCall({ ...entry, ...held, call })) return [[call, held]];
        this.calls.add(call);
        return this.#retained.has(call) ? [[call, { stage, sent, at }]] : [];
      }),
      unsettled: entry.unsettled?.filter(([call]) => !this.calls.has(call)),
      watermarks: entry.watermarks?.filter(([id]) => !this.#isErasedCaller(id)),
      changes: entry.changes?.filter(({ scope }) => isKept(scope)),
      kept,
      expired: entry.expired?.filter(({ session, calls }) => {
        const { names, ids } = this.#sessions;
        const isTheirs =
          names.has(session) && calls.some(([call]) => ids.has(originOf(call).caller));
        return isKept(session) && !isTheirs;
      }),
    };
  }

  #count(kind: Unreached["kind"]): void {
    this.#counts.set(kind, (this.#counts.get(kind) ?? 0) + 1);
  }
}

/** A set of keys that can say how much of another key it already has. */
class KeySet {
  readonly #keys = new Set<string>();
  readonly #ancestors = new Set<string>();

  add(keys: string[]): void {
    for (const key of keys) {
      this.#keys.add(key);
      for (const ancestor of ancestorsOf(key)) this.#ancestors.add(ancestor);
    }
  }

  /**
   * Returns a key that overlaps the same keys of the set as `key` does, and has no text that they
   * lack. Returns undefined if `key` overlaps none.
   */
  overlapOf(key: string): string | undefined {
    if (this.#keys.has(key) || this.#ancestors.has(key)) return key;
    const covering = ancestorsOf(key).findLast((ancestor) => this.#keys.has(ancestor));
    return covering === undefined ? undefined : `${covering}/${erasedKeyPart}`;
  }
}

function blank({ seq, at, epoch, more }: PluginEntry, rest?: Omit<Erased, "type">): PluginEntry {
  return { seq, at, epoch, type: "erased", ...rest, more };
}
