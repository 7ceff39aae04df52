// Plans the shortening of a plugin's stream, for `Journal.shorten`. The entries up to a position,
// which becomes the undo horizon, give way to a `segment` header and `snapshot` entries. Those take
// the last of the old positions, so later entries keep theirs, and the mirror alone is still whole.
import { originOf } from "../../protocol/call-id.ts";
import { isObject, type Json } from "../../protocol/json.ts";
import { subAgentPrefix } from "../../protocol/names.ts";
import type { Patch, Path } from "../chart/patch.ts";
import { formatVersion, isHeader } from "../stream/format.ts";
import { readPages } from "../stream/read.ts";
import { StreamShortened } from "../stream/stream-state.ts";
import type { Rewrite, Stream, Transcript } from "../stream/transcript.ts";
import {
  type ExpiredCalls,
  type PluginEntry,
  type SnapshotPart,
  showsEffect,
  withKept,
} from "./entries.ts";
import { FootprintReplay } from "./footprint-replay.ts";
import { snapshotKey } from "./snapshots.ts";

export interface ShortenOptions {
  /** Only entries that were written before this time, in milliseconds since 1970, are deleted. */
  before: number;
  /** Shortens the stream however little that gains. */
  force?: boolean;
}

/** By how many entries and bytes a stream became shorter, or would. */
export type Shortening = { entries: number; bytes: number };

/** `readUpTo` is the position of the last entry that the plan takes into account. */
export type ShorteningPlan = Shortening & { rewrite?: Rewrite; readUpTo: number };

/** Where to cut a stream, and what is known of the entries on each side. */
interface Cut {
  first: number;
  /** The last entry to delete. It ends a commit. */
  last: PluginEntry;
  bytes: number;
  /** The calls that have begun to run, or to be undone, and have not ended by the cut. */
  open: Set<string>;
  /** The calls that go on after the cut, or are undone after it. */
  continued: Set<string>;
  readUpTo: number;
}

type Fields = Omit<SnapshotPart, "type" | "upTo">;

/** An entry is larger than this only if it holds a single string or a kept entry that is. */
const maxPartBytes = 256 * 1024;
const maxExpiredPerRow = 1000;
const minGainedBytes = 64 * 1024;
/** Shortening writes the mirror again, so it waits until it can delete this share of the entries. */
const minGainedShare = 0.05;
const maxUndosUnderWay = 10_000;

/** Only reads, so it also serves for a dry run beside a running plugin. */
export async function planShortening(
  transcript: Transcript,
  name: string,
  { before, force = false }: ShortenOptions,
): Promise<ShorteningPlan> {
  const stream: Stream = { kind: "plugin", name };
  const nothing = { entries: 0, bytes: 0, readUpTo: 0 };
  const cut = await findCut(transcript, stream, before, force);
  if (!cut) return nothing;
  const { first, last, readUpTo } = cut;
  const { id, parts } = await summarisePrefix(transcript, stream, cut);
  const { seq: upTo, at, epoch } = last;
  const startAt = upTo - parts.length;
  const bodies = [
    { type: "segment", format: formatVersion, id, ...stream, upTo },
    ...parts.map((part) => ({ type: "snapshot", upTo, ...part })),
  ];
  // The new entries count as one commit, so that a mirror which is cut among them is refused.
  const replace = bodies.map((body, index) => ({
    ...{ seq: startAt + index, at, epoch },
    ...body,
    ...(index < parts.length && { more: true as const }),
  }));
  const written = replace.reduce((sum, entry) => sum + bytesOf(entry), 0);
  const [entries, bytes] = [startAt - first, Math.max(cut.bytes - written, 0)];
  if (entries < 0 || (!force && bytes < Math.max(minGainedBytes, written / 4))) return nothing;
  // A saved snapshot from before the cut could no longer be brought up to date.
  return { entries, bytes, readUpTo, rewrite: { replace, startAt, release: [snapshotKey] } };
}

/** Whether an entry that was appended after a plan was made may need one that the plan deletes. */
export function outdatesShortening(entry: PluginEntry): boolean {
  return entry.type === "undoing" || (entry.type === "undone" && entry.by !== undefined);
}

/** Returns undefined if there is nothing to delete, or too little. */
async function findCut(
  transcript: Transcript,
  stream: Stream,
  before: number,
  force: boolean,
): Promise<Cut | undefined> {
  const isBeingUndone = await sessionsBeingUndone(transcript);
  const end = (await transcript.last(stream))?.seq ?? 0;
  const [open, continued] = [new Set<string>(), new Set<string>()];
  let [first, bytes, newBytes, readUpTo] = [0, 0, 0, 0];
  let last: PluginEntry | undefined;
  let commit: PluginEntry[] = [];
  let isPastCut = false;
  const isWorthIt = (): boolean =>
    force
      ? newBytes > 0
      : newBytes >= minGainedBytes && (last?.seq ?? 0) - first >= (end - first) * minGainedShare;

  for await (const page of readPages<PluginEntry>(transcript, stream)) {
    for (const stored of page) {
      first ||= stored.seq;
      readUpTo = stored.seq;
      commit.push(stored);
      if (stored.more) continue;
      const entries = commit.flatMap(withKept);
      isPastCut ||= entries.some(
        (entry) => entry.at >= before || ("session" in entry && isBeingUndone(entry.session)),
      );
      if (isPastCut && !isWorthIt()) return undefined;
      for (const entry of entries) {
        if (!("call" in entry) || entry.type === "sent") continue;
        if (isPastCut) {
          if (open.has(entry.call) || outdatesShortening(entry)) continued.add(entry.call);
        } else if (entry.type === "started" || entry.type === "undoing") open.add(entry.call);
        else open.delete(entry.call);
      }
      for (const entry of isPastCut ? [] : commit) {
        const size = bytesOf(entry);
        bytes += size;
        if (!isHeader(entry) && entry.type !== "snapshot") newBytes += size;
        last = entry;
      }
      commit = [];
    }
  }
  return last && isWorthIt() ? { first, last, bytes, open, continued, readUpTo } : undefined;
}

/** Returns a test for the sessions that have an unfinished undo, and for their sub-agents. */
async function sessionsBeingUndone(transcript: Transcript): Promise<(session?: string) => boolean> {
  const undoing = await transcript.index.query({
    order: "oldest",
    states: ["undoing"],
    limit: maxUndosUnderWay,
  });
  const prefixes = undoing.map(({ id }) => subAgentPrefix(id));
  return (session) => prefixes.some((prefix) => session?.startsWith(prefix));
}

/** Replays the entries up to the cut, and returns the contents of the entries that replace them. */
async function summarisePrefix(
  transcript: Transcript,
  stream: Stream,
  { first, last, open, continued }: Cut,
): Promise<{ id: string; parts: Fields[] }> {
  const replay = new FootprintReplay(stream.name);
  const inEffect = new CallsInEffect();
  const candidates: PluginEntry[] = [];
  reading: for await (const page of readPages<PluginEntry>(transcript, stream)) {
    for (const stored of page) {
      if (replay.position === 0 && stored.seq !== first) throw new StreamShortened(stream);
      const hasSession = "session" in stored && stored.session !== undefined;
      for (const entry of withKept(replay.complete(stored, hasSession))) {
        inEffect.apply(entry);
        const mayBeNeeded = "call" in entry && (open.has(entry.call) || continued.has(entry.call));
        if (mayBeNeeded || entry.type === "mount.anchor") candidates.push(entry);
      }
      if (stored.seq >= last.seq) break reading;
    }
  }
  const kept = candidates.filter((entry) => {
    if (entry.type === "mount.anchor")
      return replay.mountEffects.get(entry.effect)?.anchored === entry.seq;
    const { call } = entry as { call: string };
    return continued.has(call) || replay.unsettled.has(call) || !!replay.retained(call).stage;
  });
  for (const entry of kept) if ("call" in entry) inEffect.delete(entry.call);

  const { id, states, version, outline, removalsRead, ...lists } = replay.snapshot();
  const packer = new Packer({ version, outline, removalsRead });
  // Erasure learns whose a call is from its kept entries, so those come before the lists that have it.
  packer.add("kept", kept);
  for (const field of ["mountEffects", "unsettled", "held", "watermarks"] as const)
    packer.add(field, lists[field]);
  for (const [scope, value] of states) {
    for (const patch of patchesToBuild(value)) packer.add("changes", [{ scope, patch }]);
  }
  packer.add("expired", await inEffect.ofStoredSessions(transcript));
  return { id, parts: packer.parts };
}

/** The sessions' calls that an undo would take back or list, so that it can still name them. */
class CallsInEffect {
  readonly #calls = new Map<string, { session: string; tool: string }>();

  apply(entry: PluginEntry): void {
    if (entry.type === "snapshot") {
      for (const { session, calls } of entry.expired ?? [])
        for (const [call, tool] of calls) this.#calls.set(call, { session, tool });
    } else if (entry.type === "undone") this.delete(entry.call);
    else if ("tool" in entry && entry.session !== undefined && showsEffect(entry))
      this.#calls.set(entry.call, { session: entry.session, tool: entry.tool });
  }

  delete(call: string): void {
    this.#calls.delete(call);
  }

  /** Leaves out the sessions that were removed, so that the stream does not grow with their number. */
  async ofStoredSessions(transcript: Transcript): Promise<ExpiredCalls[]> {
    const stored = new Set(this.#calls.size > 0 ? await transcript.list("session") : []);
    const rows: ExpiredCalls[] = [];
    const lastRows = new Map<string, ExpiredCalls>();
    for (const [call, { session, tool }] of this.#calls) {
      if (!stored.has(session)) continue;
      const key = `${originOf(call).caller} ${session}`;
      let row = lastRows.get(key);
      if (!row || row.calls.length >= maxExpiredPerRow) {
        row = { session, calls: [] };
        rows.push(row);
        lastRows.set(key, row);
      }
      row.calls.push([call, tool]);
    }
    return rows;
  }
}

/** Spreads the items of lists over as few entries of bounded size as it can, in order. */
class Packer {
  readonly parts: Fields[];
  #bytes = 0;

  constructor(first: Fields) {
    this.parts = [first];
  }

  add<Field extends keyof Fields>(field: Field, items: Fields[Field] & unknown[]): void {
    for (const item of items) {
      const size = bytesOf(item);
      if (this.#bytes > 0 && this.#bytes + size > maxPartBytes) {
        this.parts.push({});
        this.#bytes = 0;
      }
      this.#bytes += size;
      const part = this.parts.at(-1) as Record<string, unknown[]>;
      part[field] ??= [];
      part[field].push(item);
    }
  }
}

/** Returns lists of patches, each of bounded size, that build `value` when applied in order. */
function patchesToBuild(value: Json): Patch[][] {
  const lists: Patch[][] = [];
  let room = 0;
  const build = (op: Patch[0], path: Path, part: Json): void => {
    const isSplit = bytesOf(part) > maxPartBytes && (Array.isArray(part) || isObject(part));
    const patch: Patch = [op, path, !isSplit ? part : Array.isArray(part) ? [] : {}];
    const size = bytesOf(patch);
    if (size > room) {
      lists.push([]);
      room = maxPartBytes;
    }
    room -= size;
    lists.at(-1)?.push(patch);
    if (!isSplit) return;
    for (const [key, child] of Array.isArray(part)
      ? part.entries()
      : Object.entries(part as object))
      build("+", [...path, key], child);
  };
  build("=", [], value);
  return lists;
}

function bytesOf(value: unknown): number {
  return Buffer.byteLength(JSON.stringify(value)) + 1;
}
