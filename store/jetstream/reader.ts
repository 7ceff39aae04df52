// Reads the entries of a cluster's streams. It reads message by message, without consumers, so every
// read goes to the stream's leader and sees every commit.
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import { hasCode, LogosError } from "../../protocol/errors.ts";
import { describeStream, type Entry, type Stream } from "../stream/transcript.ts";
import { wholeBody } from "./blobs.ts";
import {
  type Commit,
  type CommitBody,
  type CommitLog,
  commitsBetween,
  lastRewriteOf,
  storedBodyOf,
  subjectOf,
  valueAt,
} from "./commit.ts";

const maxBookmarks = 1024;
/** A search assumes at first that the stream grew evenly. After this many guesses, it halves the range. */
const maxInterpolations = 4;

export class StreamReader {
  readonly #log: CommitLog;
  /** The last commit that was read from each stream, since most reads go on from there. */
  readonly #bookmarks = new BoundedMap<string, { seq: number; end: number }>(maxBookmarks);

  constructor(log: CommitLog) {
    this.#log = log;
  }

  /** Yields the entries after position `after`. A read that a rewrite interrupts goes on in the new copy. */
  async *read(stream: Stream, after: number): AsyncIterable<Entry[]> {
    let position = after;
    let last = await this.#log.last(subjectOf(stream));
    while (last && last.header.end > position) {
      let failure: unknown;
      try {
        for await (const entries of this.#pages(last, position)) {
          // After a crash, a replicated NATS 2.9 can store its last few messages a second time.
          const page = entries.filter(({ seq }) => seq > position);
          position = page.at(-1)?.seq ?? position;
          if (page.length > 0) yield page;
        }
      } catch (error) {
        if (!hasCode(error, "bad_transcript")) throw error;
        failure = error;
      }
      if (position >= last.header.end) return;
      const before: Commit = last;
      last = await this.#log.last(subjectOf(stream));
      if (last && lastRewriteOf(last)?.seq !== lastRewriteOf(before)?.seq) continue;
      // A stream that is being removed has lost its last commit by now.
      if (!last || !(await this.#log.has(before.ref))) return;
      const message = `NATS no longer has entry ${position + 1} of the ${describeStream(stream)}.`;
      throw failure ?? new LogosError("bad_transcript", message);
    }
  }

  async *#pages(last: Commit, after: number): AsyncIterable<Entry[]> {
    const log = this.#log;
    let end = after;
    for await (const commit of commitsBetween(log, await this.#seek(last, after), last)) {
      // The commits in between have been deleted.
      if (commit.header.start > end) return;
      end = Math.max(end, commit.header.end);
      this.#bookmarks.set(commit.subject, { seq: commit.seq, end: commit.header.end });
      const body = await storedBodyOf(log, commit);
      for (const [seq, pageEnd] of body.pages ?? [])
        if (pageEnd > after)
          yield (await wholeBody(log, await valueAt<CommitBody>(log, seq))).entries;
      if (body.entries.length > 0) yield (await wholeBody(log, body)).entries;
    }
  }

  /** Finds the first commit that goes past position `after`. `last` must go past it. */
  async #seek(last: Commit, after: number): Promise<Commit | undefined> {
    const log = this.#log;
    if (last.header.start <= after && last.header.end > after) return last;
    const bookmark = this.#bookmarks.get(last.subject);
    // The commit is between these JetStream `seq` numbers, which hold these positions.
    let [low, high] = [lastRewriteOf(last)?.seq ?? 1, last.header.previous];
    let [start, end] = [0, last.header.start];
    let guess = after === 0 ? low : bookmark?.end === after ? bookmark.seq + 1 : high;
    for (let tries = 1; low <= high; tries += 1) {
      const commit = await log.next(last.subject, Math.max(low, Math.min(guess, high)));
      if (!commit) break;
      const { seq, header } = commit;
      if (header.end <= after) [low, start] = [seq + 1, header.end];
      else if (header.start > after) [high, end] = [header.previous, header.start];
      else return commit;
      const share = tries <= maxInterpolations ? (after - start) / (end - start || 1) : 0.5;
      guess = Math.floor(low + (high - low) * share);
    }
    return undefined;
  }
}
