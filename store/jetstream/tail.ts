// The end of one stream of a cluster's transcript, as one process knows it. Each commit names the
// message that it must follow, so JetStream itself fences a writer that has been replaced.
import type { Json } from "../../protocol/json.ts";
import type { MessageRef } from "../../protocol/nats/jetstream-log.ts";
import type { SessionSummary } from "../index/summary.ts";
import type { Stream } from "../stream/transcript.ts";
import { putWithBlobs, wholeBody } from "./blobs.ts";
import {
  attachedIn,
  type Commit,
  type CommitBody,
  type CommitHeader,
  type CommitLog,
  commitIdOf,
  commitsBetween,
  indexedAt,
  lastRewriteOf,
  storedBodyOf,
  subjectOf,
  updateIndex,
} from "./commit.ts";
import type { RecentCommits } from "./recent-commits.ts";

const minCommitsPerIndex = 64;
/** A header must fit in one message, so a longer summary is left out, and counts as outdated. */
const maxSummaryBytes = 2048;

/** Where a cluster's commits go. A process with no home has no `recent`. */
export type CommitStore = { log: CommitLog; recent: RecentCommits | undefined };

export class StreamTail {
  readonly store: CommitStore;
  readonly stream: Stream;
  /** The JetStream `seq` of the message that holds each attachment. */
  readonly index = new Map<string, number>();
  /** The last commit's message, id and position. An empty stream has no message. */
  ref: MessageRef | undefined;
  id = "";
  end = 0;
  rewrite: CommitHeader["rewrite"];
  #summary: SessionSummary | undefined;
  #indexed: number | undefined;
  #sinceIndex = 0;

  constructor(store: CommitStore, stream: Stream, last?: Commit) {
    this.store = store;
    this.stream = stream;
    if (!last) return;
    [this.ref, this.id, this.end] = [last.ref, commitIdOf(last), last.header.end];
    [this.#indexed, this.rewrite] = [indexedAt(last), lastRewriteOf(last)];
    this.#summary = last.header.summary;
  }

  /**
   * Reads the index of attachments up to `last`, which must be the commit that the constructor was
   * given.
   */
  async load(last: Commit | undefined): Promise<this> {
    const { log } = this.store;
    if (!last || !this.#indexed) return this;
    const first = await log.next(last.subject, this.#indexed);
    for await (const commit of commitsBetween(log, first, last)) {
      updateIndex(this.index, await storedBodyOf(log, commit), commit.seq);
      this.#sinceIndex += 1;
    }
    return this;
  }

  /** Yields each attachment, or only the one with this key. It leaves out any whose message is gone. */
  async *attachments(only?: string): AsyncIterable<[key: string, value: Json]> {
    const { log } = this.store;
    const keysByHolder = new Map<number, string[]>();
    for (const key of only === undefined ? this.index.keys() : [only]) {
      const seq = this.index.get(key);
      if (seq !== undefined) keysByHolder.set(seq, [...(keysByHolder.get(seq) ?? []), key]);
    }
    for (const [seq, keys] of keysByHolder) {
      const stored = await (await log.at(seq))?.value<CommitBody>();
      const body = stored && (await wholeBody(log, stored));
      for (const key of keys) {
        const value = body && attachedIn(body, key);
        if (value !== undefined) yield [key, value];
      }
    }
  }

  /**
   * Returns false if the stream no longer ends here. `copyOf` is the id of a commit that NATS has
   * lost.
   */
  async commit(
    epoch: number,
    given: CommitBody,
    { copyOf, summary: newSummary }: { copyOf?: string; summary?: SessionSummary } = {},
  ): Promise<boolean> {
    const { log, recent } = this.store;
    // The commits between two indexes grow with the index's size, so that indexes neither fill the
    // stream nor leave the next writer much to read.
    const isIndexDue =
      this.#indexed === undefined
        ? !!given.attach?.length
        : this.#sinceIndex >= Math.max(minCommitsPerIndex, this.index.size);
    const batch: CommitBody = { ...given, ...(isIndexDue && { index: [...this.index] }) };
    const [start, previous] = [this.end, this.ref?.seq ?? 0];
    const end = batch.entries.at(-1)?.seq ?? start;
    const fits = Buffer.byteLength(JSON.stringify(newSummary ?? null)) <= maxSummaryBytes;
    const summary = end === start ? this.#summary : fits ? newSummary : undefined;
    const indexed = isIndexDue ? 0 : this.#indexed;
    const header = { epoch, start, end, previous, indexed, copyOf, summary, rewrite: this.rewrite };
    const ref = await putWithBlobs(log, this.stream, batch, (stored) =>
      log.put(subjectOf(this.stream), header, stored, { after: this.ref ?? 0 }),
    );
    if (!ref) return false;
    const { seq, nonce } = ref;
    const id = copyOf ?? nonce;
    recent?.record(this.stream, { id, parent: this.id, epoch, seq, nonce }, given);
    updateIndex(this.index, batch, seq);
    [this.ref, this.id, this.end, this.#summary] = [ref, id, end, summary];
    if (isIndexDue) this.#indexed = seq;
    this.#sinceIndex = isIndexDue ? 0 : this.#sinceIndex + 1;
    return true;
  }
}
