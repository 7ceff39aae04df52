// Finds, in a plugin's stream, the effects of the calls that an undo covers, and the later writes
// that conflict with them. The harness plans an undo from this, and the plugin checks each step
// against it. It reads only those entries, by their tags, unless one of them is from format 1.
import { setImmediate as yieldToEventLoop } from "node:timers/promises";
import { originOf } from "../../protocol/call-id.ts";
import type { Effect } from "../../protocol/messages.ts";
import type { Route } from "../../protocol/routing/catalog.ts";
import { callsAfter, callTag, forgottenTag, headerTag, writersOf } from "../index/plugin-tags.ts";
import type { TagQuery } from "../index/tags.ts";
import { assertNotNewer } from "../stream/format.ts";
import { readPages } from "../stream/read.ts";
import { StreamShortened } from "../stream/stream-state.ts";
import {
  describeStream,
  type Entry,
  type Identity,
  type Stream,
  type Transcript,
} from "../stream/transcript.ts";
import {
  type CallInfo,
  type Fingerprints,
  type Finished,
  horizonOf,
  type PluginEntry,
  type StateChange,
  showsEffect,
  withKept,
} from "./entries.ts";
import { FootprintReplay, lacksInverse } from "./footprint-replay.ts";
import { isChartKey, keysOfPatches, keysWrittenBy, overlap } from "./keys.ts";
import { isSessionFieldKey } from "./session-fields.ts";

/** The positions in a session whose calls an undo covers. Only a chart's own undo has the last two. */
export type UndoRange = { after: number; before?: number; except?: number[] };

/** The calls that an undo covers: a session's calls in a range, and all their nested calls. */
export type UndoScope = UndoRange & {
  session: string;
  /** Every unique id that the session's stream has had. */
  callers: string[];
  /** The unique ids of the sub-agents started in that range. All of their calls are covered. */
  agents: string[];
};

export function isInRange({ after, before = Infinity, except }: UndoRange, seq: number): boolean {
  return seq > after && seq < before && !except?.includes(seq);
}

/** One call that an undo covers, as its provider recorded it. */
export interface EffectRecord {
  call: string;
  tool: string;
  effect: Effect;
  /** The position of the call's first entry, which holds its anchor if it has one. */
  seq: number;
  /** The time of that entry, by the plugin's clock. */
  at: number;
  keys: string[];
  stage: "started" | "done" | "failed" | "undoing" | "undone";
  /** The id of the last undo that tried to reverse the call. `undoFailure` is why that failed. */
  by?: string;
  undoFailure?: string;
  inverse?: StateChange;
  before?: Fingerprints;
  after?: Fingerprints;
  /** The position of the entry that holds the call's `receipt`, if it can be compensated. */
  receipted?: number;
}

/** A call that one of this plugin's tools made, as part of a covered call. */
type NestedCall = Pick<EffectRecord, "call" | "tool" | "seq" | "at"> & { route: Route };

/** A write that the undo does not cover. With no `writer`, the plugin's machine made it by itself. */
export type Write = { seq: number; keys: string[]; writer?: string };

export interface HistoryOptions {
  /** Also finds the later writes, which `overwriter` needs. */
  conflicts?: boolean;
  /** Up to this many entries are read in a row, which is then quicker than finding some of them. */
  maxScanned?: number;
}

const maxQueryTerms = 256;
const maxAttempts = 4;

/** Thrown on meeting a change whose footprint only a replay can give. */
class ReplayNeeded extends Error {}

export class EffectHistory {
  /** The covered calls' effects, oldest first. */
  readonly effects = new Map<string, EffectRecord>();
  readonly sent = new Map<string, NestedCall>();
  /** The covered calls that have a `finished` entry, whether or not they changed anything. */
  readonly ended = new Set<string>();
  /** The tool of each covered call that is still in effect, but is past the undo horizon. */
  readonly expired = new Map<string, string>();
  /** The position up to which the stream was shortened, or 0. */
  horizon = 0;
  readonly #stream: Stream;
  readonly #undoScope: UndoScope;
  readonly #options: Required<HistoryOptions>;
  /** The later writes, by their call, or by their position if they have none. */
  readonly #writes = new Map<string, Write[]>();
  #position = 0;
  #replay: FootprintReplay | undefined;

  constructor(name: string, undoScope: UndoScope, options: HistoryOptions = {}) {
    this.#stream = { kind: "plugin", name };
    this.#undoScope = undoScope;
    this.#options = { conflicts: false, maxScanned: 128, ...options };
  }

  /** Reads what has been appended since the last read. `end` is the stream's position, if known. */
  async read(transcript: Transcript, end?: number): Promise<this> {
    const last = end ?? (await transcript.last(this.#stream))?.seq ?? 0;
    for (let attempt = 1; this.#position < last; attempt += 1) {
      try {
        const isShort = last - this.#position <= this.#options.maxScanned;
        await (this.#replay || isShort
          ? this.#readAll(transcript)
          : this.#readTagged(transcript, last));
        break;
      } catch (error) {
        this.#reset(error instanceof ReplayNeeded || this.#replay !== undefined);
        const mayRetry = error instanceof ReplayNeeded || error instanceof StreamShortened;
        if (!mayRetry || (attempt >= maxAttempts && !(error instanceof ReplayNeeded))) throw error;
      }
    }
    return this;
  }

  /** Finds a later write that is still in place, and that undoing this effect would destroy. */
  overwriter({ seq, keys }: EffectRecord): { key: string; writer?: string } | undefined {
    // A write by the machine is reported in preference, since it can never be undone to make way.
    const comesFirst = (a: Write, b: Write): boolean =>
      !a.writer === !b.writer ? a.seq < b.seq : !a.writer;
    const conflicts = (ours: string, theirs: string): boolean =>
      ours === theirs ? !isSessionFieldKey(ours) : overlap(ours, theirs);
    let found: { key: string; write: Write } | undefined;
    for (const writes of this.#writes.values()) {
      for (const write of writes) {
        if (write.seq < seq || (found && !comesFirst(write, found.write))) continue;
        const key = write.keys.find((theirs) => keys.some((ours) => conflicts(ours, theirs)));
        if (key) found = { key, write };
      }
    }
    return found && { key: found.key, writer: found.write.writer };
  }

  #reset(needsReplay: boolean): void {
    for (const each of [this.effects, this.sent, this.ended, this.expired, this.#writes])
      each.clear();
    [this.#position, this.horizon] = [0, 0];
    this.#replay = needsReplay ? new FootprintReplay(this.#stream.name) : undefined;
  }

  async #readAll(transcript: Transcript): Promise<void> {
    for await (const page of readPages<PluginEntry>(transcript, this.#stream, this.#position)) {
      for (const stored of page) {
        for (const entry of withKept(this.#complete(stored))) {
          this.#applyOwn(entry);
          this.#applyOthers(entry);
        }
        this.#position = stored.seq;
      }
    }
  }

  #complete(entry: PluginEntry): PluginEntry {
    if (!this.#replay) return entry;
    const isCovered = this.#isCovered(entry);
    if (isCovered || this.#needsWrites) return this.#replay.complete(entry, isCovered);
    this.#replay.apply(entry);
    return entry;
  }

  async #readTagged(transcript: Transcript, end: number): Promise<void> {
    const { callers, agents, after } = this.#undoScope;
    const ranges = [
      ...callers.map((caller) => callsAfter(caller, after)),
      ...agents.map((caller) => callsAfter(caller, -1)),
    ];
    const select = (query: TagQuery, from: number, apply: (entry: PluginEntry) => void) =>
      this.#select(transcript, query, [Math.max(from, this.#position), end], apply);
    await select({ tags: [headerTag], ranges }, 0, (entry) => this.#applyOwn(entry));

    const effects = [...this.effects.values()];
    const first = effects.reduce((least, { seq }) => Math.min(least, seq), end);
    const scopes = new Set(effects.flatMap(({ inverse }) => inverse?.scope || []));
    const keys = this.#needsWrites ? effects.filter(canUndo).flatMap((effect) => effect.keys) : [];
    const { tags, prefixes } = keys.length > 0 ? writersOf(keys) : { tags: [], prefixes: [] };
    const related = { tags: [...tags, ...[...scopes].map(forgottenTag)], prefixes };
    await select(related, first, (entry) => this.#applyOthers(entry));

    const writers = [...this.#writes.keys()].filter((id) => id.includes(":"));
    await select({ tags: writers.map(callTag) }, first, (entry) => this.#dropUndoneWrites(entry));

    // The reads above are many, and together show the stream only if it was not shortened meanwhile.
    for await (const [header] of transcript.find(this.#stream, { tags: [headerTag] })) {
      if (horizonOf(header as Entry<Identity>) !== this.horizon)
        throw new StreamShortened(this.#stream);
      break;
    }
    this.#position = end;
  }

  /** Passes `apply` the entries between two positions that `query` selects, and perhaps others. */
  async #select(
    transcript: Transcript,
    query: TagQuery,
    [after, end]: [after: number, end: number],
    apply: (entry: PluginEntry) => void,
  ): Promise<void> {
    const terms = Object.values(query).flat(1).length;
    if (terms === 0 || after >= end) return;
    const pages =
      terms > maxQueryTerms || end - after <= this.#options.maxScanned
        ? transcript.read(this.#stream, after)
        : transcript.find(this.#stream, query, after);
    let isFirst = true;
    for await (const page of pages) {
      if (!isFirst) await yieldToEventLoop();
      isFirst = false;
      for (const entry of page as PluginEntry[]) {
        if (entry.seq > end) return;
        for (const each of withKept(entry)) apply(each);
      }
    }
  }

  /** A write that is not covered matters only if it comes after one that is. */
  get #needsWrites(): boolean {
    return this.#options.conflicts && this.effects.size > 0;
  }

  #isCovered(entry: PluginEntry): boolean {
    return "call" in entry && this.#covers(entry);
  }

  #covers({ call, session }: { call: string; session?: string }): boolean {
    const { caller, seq } = originOf(call);
    const { callers, agents } = this.#undoScope;
    if (agents.includes(caller)) return true;
    if (!isInRange(this.#undoScope, seq) || !callers.includes(caller)) return false;
    // A copy that was imported under another name may have sent calls under its original's unique id.
    // Each call's own entries name the session that sent it.
    return session === undefined || session === this.#undoScope.session;
  }

  #applyOwn(entry: PluginEntry): void {
    if (entry.type === "stream" || entry.type === "segment") {
      assertNotNewer(entry, `The ${describeStream(this.#stream)}`);
      if (this.#position > 0) throw new StreamShortened(this.#stream);
      this.horizon = horizonOf(entry);
    } else if (entry.type === "snapshot") {
      if (entry.upTo !== this.horizon) throw new StreamShortened(this.#stream);
      for (const { session, calls } of entry.expired ?? []) {
        for (const [call, tool] of calls)
          if (this.#covers({ call, session })) this.expired.set(call, tool);
      }
    } else if ("call" in entry && this.#covers(entry)) this.#applyCovered(entry);
  }

  #applyCovered(entry: PluginEntry & { call: string }): void {
    const record = this.effects.get(entry.call);
    if (entry.type === "started") {
      // The first release could start a call again while its first anchor still stood.
      if (record) return;
      this.#add(entry, "keys" in entry ? { keys: entry.keys, before: entry.before } : {});
    } else if (entry.type === "finished") {
      if (lacksInverse(entry)) throw new ReplayNeeded();
      this.ended.add(entry.call);
      if (showsEffect(entry)) this.#applyFinished(entry);
    } else if (entry.type === "sent") {
      const { call, tool, route, seq, at } = entry;
      this.sent.set(call, { call, tool, route, seq, at });
      if (showsEffect(entry)) this.#add({ ...entry, effect: route.effect }, { stage: "done" });
    } else if (entry.type === "undone" && !entry.by) {
      this.effects.delete(entry.call);
    } else if (record && entry.type === "undo.failed") {
      Object.assign(record, { stage: "done", by: entry.by, undoFailure: entry.reason });
    } else if (record && (entry.type === "undoing" || entry.type === "undone")) {
      Object.assign(record, { stage: entry.type, by: entry.by, undoFailure: undefined });
    }
  }

  #applyFinished(entry: Entry<Finished>): void {
    const { call, failed, after, receipt, scope = "", inverse: patch, seq } = entry;
    Object.assign(this.effects.get(call) ?? this.#add(entry, {}), {
      stage: failed ? "failed" : "done",
      after,
      receipted: receipt && seq,
      ...(patch && { inverse: { scope, patch }, keys: keysOfPatches(scope, patch) }),
    });
  }

  #add(entry: CallInfo & { seq: number; at: number }, more: Partial<EffectRecord>): EffectRecord {
    const { call, tool, effect, seq, at } = entry;
    const record: EffectRecord = {
      call,
      tool,
      effect,
      seq,
      at,
      keys: [],
      stage: "started",
      ...more,
    };
    this.effects.set(call, record);
    return record;
  }

  #applyOthers(entry: PluginEntry): void {
    if (entry.type === "forgotten") this.#forgetEffects(entry.sessions, entry.seq);
    this.#dropUndoneWrites(entry);
    if (!this.#needsWrites || this.#isCovered(entry)) return;
    const keys = keysWrittenBy(entry);
    if (!keys) throw new ReplayNeeded();
    if (keys.length === 0) return;
    const id = "call" in entry ? entry.call : `${entry.seq}`;
    const write = { seq: entry.seq, keys, writer: this.#describeWriter(entry, keys) };
    this.#writes.set(id, [...(this.#writes.get(id) ?? []), write]);
  }

  #describeWriter(entry: PluginEntry, keys: string[]): string | undefined {
    if (entry.type === "step") return undefined;
    if (entry.type === "erased") return "a session that was erased";
    if (entry.type === "migrated")
      return keys.some(isChartKey) ? undefined : `the migration to version ${entry.version}`;
    const { session } = entry as { session?: string };
    if (session === undefined) return "a direct call";
    return session === this.#undoScope.session
      ? "a call that is not part of this undo"
      : `session "${session}"`;
  }

  /** A call that was rolled back may have run again, and what it wrote then is still in place. */
  #dropUndoneWrites(entry: PluginEntry): void {
    if (entry.type !== "undone") return;
    const later = this.#writes.get(entry.call)?.filter(({ seq }) => seq > entry.seq) ?? [];
    if (later.length > 0) this.#writes.set(entry.call, later);
    else this.#writes.delete(entry.call);
  }

  /** Drops the effects on the state of removed sessions, since that state is gone. */
  #forgetEffects(sessions: string[], forgottenAt: number): void {
    if (sessions.length === 0) return;
    for (const [call, { inverse, seq }] of this.effects)
      if (inverse && seq < forgottenAt && sessions.includes(inverse.scope))
        this.effects.delete(call);
  }
}

/** Whether the effect has an inverse or a compensation that has not been applied. */
export function canUndo({ stage, effect, receipted }: EffectRecord): boolean {
  return stage !== "undone" && (effect === "state" || effect === "reversible" || !!receipted);
}

/** The reason that an undo gives for a call whose entries were deleted by shortening. */
export function pastHorizon(plugin: string): string {
  return `it is past the undo horizon, since retention has deleted what "${plugin}" recorded of it`;
}
