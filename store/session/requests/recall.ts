// Finds in the transcript a request that a session's state no longer has in memory. The harness does
// this before it acts on any request, so one that is sent again never runs twice, however late it comes.
// A request carries the position that the session had when it was made, so most need no search.
import { requestTag } from "../../index/tags.ts";
import { readPages } from "../../stream/read.ts";
import type { Entry, Stream, Transcript } from "../../stream/transcript.ts";
import type { Keyed, SessionEntry } from "../entries.ts";
import type { SessionState } from "../state.ts";
import { newUndo, type RecordedRequest, requestsSettledBy, type Undo } from "./recent.ts";
import { applyToTurn, newTurn, type Turn } from "./turn.ts";

/** The last entry that a session had before a request was first sent. */
export type RequestOrigin = Pick<Entry, "seq" | "at">;

/** The origin of a request that may have been recorded anywhere. */
export const unknownOrigin: RequestOrigin = { seq: 0, at: 0 };

interface RecallOptions {
  origin?: RequestOrigin;
  /** Resolves once all that the state has now is in the transcript. Only a writer's state can be ahead. */
  untilCommitted?(): Promise<void>;
}

/** How far back the start of a turn is looked for at first. Each further try goes twice as far. */
export const firstLookBack = 256;

/** Makes `state.requests` know of `request` if it was ever recorded. The caller must be keeping it. */
export async function recallRequest(
  transcript: Transcript,
  state: SessionState,
  request: string,
  { origin = unknownOrigin, untilCommitted }: RecallOptions = {},
): Promise<void> {
  const { stream, requests, lastTurn, undo } = state;
  const { evictedUpTo } = requests;
  if (evictedUpTo === 0 || requests.get(request) || state.queue.has(request)) return;
  // The origin may be of an earlier session with this name, whose positions mean nothing here.
  const isOwn = origin.seq > 0 && (await transcript.entry(stream, origin.seq))?.at === origin.at;
  const after = isOwn ? origin.seq : 0;
  if (evictedUpTo <= after) return;
  await untilCommitted?.();
  const entry = await findRequest(transcript, stream, request, after);
  if (!entry || requests.get(request)) return;

  // The last turn and the last undo may be unfinished, so the state's own objects stand for them.
  const { seq } = entry;
  let recorded: RecordedRequest | undefined = new Map(requestsSettledBy(entry)).get(request);
  if (entry.type === "undo.begin")
    recorded = {
      seq,
      digest: entry.digest,
      undo: undo?.seq === seq ? undo : await readUndo(transcript, stream, entry),
    };
  recorded ??= {
    seq,
    digest: (entry as Keyed).digest,
    turn: lastTurn && lastTurn.seq <= seq ? lastTurn : await readTurn(transcript, stream, entry),
  };
  requests.recall(request, recorded);
}

async function findRequest(
  transcript: Transcript,
  stream: Stream,
  request: string,
  after: number,
): Promise<SessionEntry | undefined> {
  for await (const page of transcript.find(stream, { tags: [requestTag(request)] }, after)) {
    const entry = page.find(({ type }) => type !== "prompt.queued");
    if (entry) return entry as SessionEntry;
  }
  return undefined;
}

async function readUndo(
  transcript: Transcript,
  stream: Stream,
  begin: SessionEntry & { type: "undo.begin" },
): Promise<Undo> {
  for await (const entry of entriesAfter(transcript, stream, begin.seq)) {
    if (entry.type === "undo.end") return { ...newUndo(begin), end: entry };
    // A fork leaves an unfinished undo to its original.
    if (entry.type === "forked") break;
  }
  return newUndo(begin);
}

/** Rebuilds the turn that `member` began or acted on. */
async function readTurn(
  transcript: Transcript,
  stream: Stream,
  member: SessionEntry,
): Promise<Turn | undefined> {
  // A prompt always begins its turn. Any other request may have come in the middle of one.
  for (let back = member.type === "prompt" ? 1 : firstLookBack; ; back *= 2) {
    const after = Math.max(member.seq - back, 0);
    const summaries = new Set<string>();
    let isBetweenTurns = after === 0 || member.type === "prompt";
    let turn: Turn | undefined;
    for await (const entry of entriesAfter(transcript, stream, after)) {
      const { type, seq } = entry;
      const begins = isBetweenTurns && (type === "prompt" || type === "event" || type === "timer");
      if (seq > member.seq && (begins || !turn)) break;
      if (begins) turn = newTurn(entry.request, seq);
      if (begins || type === "turn.end") isBetweenTurns = !begins;
      if (type === "model.request" && entry.summarise) summaries.add(entry.call);
      if (turn) applyToTurn(turn, entry, (call) => summaries.has(call));
    }
    if (turn || after === 0) return turn;
  }
}

export async function* entriesAfter(
  transcript: Transcript,
  stream: Stream,
  after: number,
): AsyncGenerator<SessionEntry, void> {
  for await (const page of readPages<SessionEntry>(transcript, stream, after)) yield* page;
}
