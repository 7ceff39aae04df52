// Searches and rewrites the past of the stream of removals. An erasure looks here for the unique ids
// of a session that was removed earlier, and at its end takes the session's name out. Retention
// drops the oldest removals, since the stream would otherwise grow with every session.
import type { Json } from "../../protocol/json.ts";
import { subAgentPrefix } from "../../protocol/names.ts";
import { readPages } from "../stream/read.ts";
import type { Entry, Identity, Transcript } from "../stream/transcript.ts";
import { isWorthShortening, segmentAt } from "./forgetting.ts";
import {
  type ErasureRecord,
  erasureKey,
  keyOf,
  type Removal,
  type RemovalEnd,
  type RemovedSession,
  removalStream,
  removedBy,
  saveErasure,
  writeRemovals,
} from "./removals.ts";

type RemovalEntry = Entry<Identity | Removal | RemovalEnd>;

/** The most removed sessions whose records one shortening drops, since plugins are sent their list. */
const maxDroppedSessions = 20_000;

export interface EarlierRemovals {
  /** The removed sessions that had one of the names, or an owner with that scope, with their sub-agents. */
  sessions: RemovedSession[];
  /** Whether the request has been recorded before. */
  isRepeat: boolean;
  /** Whether retention has dropped older removals. */
  isShortened: boolean;
}

export async function findEarlierRemovals(
  transcript: Transcript,
  names: string[],
  request: string | undefined,
): Promise<EarlierRemovals> {
  const found: EarlierRemovals = { sessions: [], isRepeat: false, isShortened: false };
  const wanted = new Set(names);
  for await (const entry of entriesOf(transcript)) {
    found.isShortened ||= entry.type === "segment";
    if (entry.type !== "removed") continue;
    found.isRepeat ||= request !== undefined && entry.request === request;
    const roots = new Set(entry.roots);
    let treeStart = 0;
    for (const [index, session] of entry.sessions.entries()) {
      const isRoot = roots.has(session.name) || index === entry.sessions.length - 1;
      if (wanted.has(session.name)) {
        const isBeneath = ({ name }: RemovedSession): boolean =>
          isRoot || name.startsWith(`${subAgentPrefix(session.name)}.`);
        found.sessions.push(...entry.sessions.slice(treeStart, index).filter(isBeneath), session);
      } else if (wanted.has(session.ownerScope ?? "")) found.sessions.push(session);
      if (isRoot) treeStart = index + 1;
    }
  }
  return found;
}

/**
 * Takes the erased sessions out of every removal, and then records that their erasure has ended.
 * Every plugin must have applied those removals.
 */
export async function endErasure(transcript: Transcript, erasure: ErasureRecord): Promise<void> {
  const { unfinished = [], ...ended } = erasure;
  await writeRemovals(transcript, async (writer) => {
    const replace = await withoutSessions(transcript, unfinished);
    await writer.rewrite({ replace, attach: [[erasureKey, { ...ended, unfinished: [] } as Json]] });
  });
  await transcript.scrub(removalStream);
  await saveErasure(transcript, ended);
}

async function withoutSessions(transcript: Transcript, erased: RemovedSession[]): Promise<Entry[]> {
  const keys = new Set(erased.map(keyOf));
  const replace: RemovalEntry[] = [];
  // A `deleted` entry has only names, which may be a later session's. The removal before it decides.
  let taken = new Set(erased.map(({ name }) => name));
  const isKept = (name: string): boolean => !taken.has(name);
  for await (const entry of entriesOf(transcript)) {
    if (entry.type === "deleted" && !entry.names.every(isKept))
      replace.push({ ...entry, names: entry.names.filter(isKept) });
    if (entry.type !== "removed") continue;
    const theirs = removedBy(entry).filter((each) => keys.has(keyOf(each)));
    taken = new Set(theirs.map(({ name }) => name));
    if (taken.size === 0) continue;
    const sessions = entry.sessions.filter(({ name }) => isKept(name));
    const owner = theirs.some((each) => each.owner !== undefined) ? undefined : entry.owner;
    replace.push({ ...entry, sessions, roots: entry.roots?.filter(isKept), owner });
  }
  return replace;
}

/** The removals that retention may drop: the sessions in them, and the entry that will begin the stream. */
export type OldRemovals = { sessions: RemovedSession[]; entries: number; segment: Entry };

/** Finds the removals that ended before a time. The last removal stays, so that a repeat is recognised. */
export async function findOldRemovals(
  transcript: Transcript,
  before: number,
  force: boolean,
): Promise<OldRemovals | undefined> {
  const { seq: last = 0 } = (await transcript.last(removalStream)) ?? {};
  const sessions: RemovedSession[] = [];
  let [id, first] = ["", 0];
  let end: { segment: Entry; sessions: number } | undefined;
  for await (const entry of entriesOf(transcript)) {
    first ||= entry.seq;
    if (entry.at >= before || entry.seq >= last) break;
    if ("id" in entry) id = entry.id;
    if (entry.type === "removed") sessions.push(...entry.sessions);
    if (entry.type !== "deleted") continue;
    end = { segment: segmentAt(entry, removalStream, id), sessions: sessions.length };
    if (sessions.length >= maxDroppedSessions) break;
  }
  if (!end) return undefined;
  const entries = end.segment.seq - first;
  const isFull = end.sessions >= maxDroppedSessions;
  if (!force && !isFull && !isWorthShortening(entries, last - first)) return undefined;
  return { sessions: sessions.slice(0, end.sessions), entries, segment: end.segment };
}

/** Every plugin must have applied these removals, and erased their sessions. */
export function dropOldRemovals(transcript: Transcript, { segment }: OldRemovals): Promise<void> {
  return writeRemovals(transcript, (writer) =>
    writer.rewrite({ replace: [segment], startAt: segment.seq }),
  );
}

async function* entriesOf(transcript: Transcript): AsyncGenerator<RemovalEntry, void> {
  for await (const page of readPages<RemovalEntry>(transcript, removalStream)) yield* page;
}
