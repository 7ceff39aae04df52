// The record of which sessions were removed. `logos rm` appends to it before it deletes anything.
// Each plugin follows it, and forgets what it keeps for those sessions, so a plugin that has no
// process at the time learns of the removal at its next start.
import { hasCode } from "../../protocol/errors.ts";
import { readPages } from "../stream/read.ts";
import type { Entry, Stream, Transcript } from "../stream/transcript.ts";

export const removalStream: Stream = { kind: "assembly", name: "removals" };

/** `ids` are the unique ids that the session's stream has had, and so the callers of its calls. */
export type RemovedSession = { name: string; ids: string[] };

/**
 * The record of one `rm`: a session and its sub-agents. `request` is the id of the call that asked,
 * which may be sent again.
 */
export type Removal = { type: "removed"; request?: string; sessions: RemovedSession[] };

/**
 * Records that the previous removal's transcripts are gone, so that files which are put back later
 * are left alone.
 */
export type RemovalEnd = { type: "deleted"; request?: string; names: string[] };

/**
 * How many times to claim the stream. With Logos down, two commands may claim it at once, and each
 * fences the other.
 */
const maxClaims = 10;
const tailEntries = 4;

export async function recordRemoval(
  transcript: Transcript,
  body: Removal | RemovalEnd,
): Promise<void> {
  for (let claims = 1; ; claims += 1) {
    const writer = await transcript.claim(removalStream);
    try {
      await writer.append([body]);
      return;
    } catch (error) {
      if (!hasCode(error, "fenced") || claims === maxClaims) throw error;
    } finally {
      await writer.close();
    }
  }
}

export async function lastRemoval(
  transcript: Transcript,
): Promise<Removal | RemovalEnd | undefined> {
  // An entry of the store's own, such as `recovered`, may come last.
  const { seq = 0 } = (await transcript.last(removalStream)) ?? {};
  let last: Removal | RemovalEnd | undefined;
  for await (const page of readPages(transcript, removalStream, Math.max(seq - tailEntries, 0))) {
    const found = page.findLast(({ type }) => type === "removed" || type === "deleted");
    last = (found as Removal | RemovalEnd | undefined) ?? last;
  }
  return last;
}

/**
 * Yields the sessions that were removed after position `after`, a page at a time, with the position
 * at which each page ends.
 */
export async function* removalsAfter(
  transcript: Transcript,
  after: number,
): AsyncGenerator<{ upTo: number; sessions: RemovedSession[] }, void> {
  for await (const page of readPages<Entry<Removal>>(transcript, removalStream, after)) {
    const sessions = page.flatMap((entry) => (entry.type === "removed" ? entry.sessions : []));
    yield { upTo: page.at(-1)?.seq ?? after, sessions };
  }
}
