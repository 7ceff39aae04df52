// The end of one stream of a cluster's transcript, as one process knows it. Each commit names the
// message that it must follow, so JetStream itself fences a writer that has been replaced.
import type { Json } from "../../protocol/json.ts";
import type { MessageRef, PutOptions } from "../../protocol/nats/jetstream-log.ts";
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
  indexedAt,
  lastRewriteOf,
  storedBodyOf,
  subjectOf,
  updateIndex,
} from "./commit.ts";
import type { RecentCommits } from "./recent-commits.ts";

const minCommitsPerIndex = 64;
const readsAtOnce = 16;
/** A header must fit in one message, so a longer summary is left out, and counts as outdated. */
const maxSummaryBytes = 2048;

/** Where a cluster's commits go. A process with no home has no `recent`. */
export type CommitStore = { log: CommitLog; recent: RecentCommits | undefined };

type CommitOptions = { copyOf?: string; summary?: SessionSummary } & Pick<PutOptions, "isUnused">;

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
  #unchanged: CommitHeader["unchanged"];

  constructor(store: CommitStore, stream: Stream, last?: Commit) {
    this.store = store;
    this.stream = stream;
    if (!last) return;
    [this.ref, this.id, this.end] = [last.ref, commitIdOf(last), last.header.end];
    [this.#indexed, this.rewrite] = [indexedAt(last), lastRewriteOf(last)];
    [this.#summary, this.#unchanged] = [last.header.summary, last.header.unchanged];
  }

  /**
   * Reads the index of attachments up to `last`, which must be the commit that the constructor was
   * given.
   */
  async load(last: Commit | undefined): Promise<this> {
    const { log } = this.store;
    const indexed = last && indexedAt(last);
    if (!indexed) return this;
    const changes: [Omit<CommitBody, "entries">, seq: number][] = [];
    for (let commit: Commit | undefined = last; commit?.subject === last.subject; ) {
      const { seq, header } = commit;
      this.#sinceIndex += header.unchanged?.commits ?? 1;
      if (!header.unchanged) {
        const { index, release, attach = [] } = await storedBodyOf(log, commit);
        changes.push([{ index, release, attach: attach.map(([key]) => [key, null]) }, seq]);
      }
      const before: number = header.unchanged?.since ?? header.previous;
      commit = before >= indexed ? await log.at(before) : undefined;
    }
    for (const [change, seq] of changes.reverse()) updateIndex(this.index, change, seq);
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
    const bodyAt = async (seq: number): Promise<CommitBody | undefined> => {
      const stored = await (await log.at(seq))?.value<CommitBody>();
      return stored && wholeBody(log, stored);
    };
    for (const pending = [...keysByHolder]; pending.length > 0; ) {
      const holders = pending.splice(0, readsAtOnce);
      const bodies = await Promise.all(holders.map(([seq]) => bodyAt(seq)));
      for (const [nth, [, keys]] of holders.entries()) {
        for (const key of keys) {
          const value = bodies[nth] && attachedIn(bodies[nth], key);
          if (value !== undefined) yield [key, value];
        }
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
    { copyOf, summary: newSummary, isUnused }: CommitOptions = {},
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
    const { since = previous, commits = 0 } = this.#unchanged ?? {};
    const isUnchanged = indexed && !batch.attach?.length && !batch.release?.length;
    const unchanged = isUnchanged ? { since, commits: commits + 1 } : undefined;
    const { rewrite } = this;
    const header = { epoch, start, end, previous, indexed, unchanged, copyOf, summary, rewrite };
    const ref = await putWithBlobs(log, this.stream, batch, (stored) =>
      log.put(subjectOf(this.stream), header, stored, { after: this.ref ?? 0, isUnused }),
    );
    if (!ref) return false;
    const { seq, nonce } = ref;
    const id = copyOf ?? nonce;
    recent?.record(this.stream, { id, parent: this.id, epoch, seq, nonce }, given);
    updateIndex(this.index, batch, seq);
    [this.ref, this.id, this.end, this.#summary] = [ref, id, end, summary];
    this.#unchanged = unchanged;
    if (isIndexDue) this.#indexed = seq;
    this.#sinceIndex = isIndexDue ? 0 : this.#sinceIndex + 1;
    return true;
  }
}
