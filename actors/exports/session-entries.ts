// How a feed reads a session from its cursor.
import { setImmediate as nextTick } from "node:timers/promises";
import type { SessionEntry } from "../../store/session/entries.ts";
import { readPages } from "../../store/stream/read.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";

export async function* entriesAfter(
  transcript: Transcript,
  session: string,
  position: number,
): AsyncIterable<SessionEntry> {
  for await (const page of readPages(transcript, sessionStream(session), position)) {
    yield* page as SessionEntry[];
    // SQLite's reads never yield, and the process has its supervisor to answer.
    await nextTick();
  }
}

/**
 * Returns the position before which a fork's or an import's entries are the original's. The marker
 * follows the copied entries, so this reads all of the session after position `after`.
 */
export async function findOwnStart(
  transcript: Transcript,
  session: string,
  after = 0,
): Promise<number> {
  let ownFrom = 0;
  for await (const { type, seq } of entriesAfter(transcript, session, after)) {
    if (type === "forked" || type === "imported") ownFrom = seq;
  }
  return ownFrom;
}

/** Whether a cursor is in this session, and not in an earlier one of the same name. */
export async function fitsSession(
  transcript: Transcript,
  session: string,
  { position, at }: { position: number; at: number },
): Promise<boolean> {
  for await (const entry of entriesAfter(transcript, session, position - 1)) return entry.at === at;
  return false;
}
