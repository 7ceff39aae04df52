// Appends to one stream of a cluster's transcript, for `JetStreamTranscript`. Each commit names the
// message that it must follow, so JetStream itself fences a writer that has been replaced.
//
// NATS can restart without its last writes. Going on from there would repeat their effects, so a
// writer first stores them again from the machine's `RecentCommits`, and refuses to write if it
// cannot.
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { hasCode, LogosError, messageOf } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { MessageRef } from "../../protocol/nats/jetstream-log.ts";
import {
  type Attachments,
  type Body,
  describeStream,
  type Entry,
  headerOf,
  type Stream,
  stamp,
  takenOver,
  type Writer,
} from "../stream/transcript.ts";
import {
  attachedIn,
  type Commit,
  type CommitBody,
  type CommitLog,
  commitIdOf,
  commitsBetween,
  indexedAt,
  subjectOf,
  updateIndex,
} from "./commit.ts";
import type { RecentCommits } from "./recent-commits.ts";

const minCommitsPerIndex = 64;

/** Where a cluster's commits go. A process with no home has no `recent`. */
export type CommitStore = { log: CommitLog; recent: RecentCommits | undefined };

/** The end of a stream as one process knows it, after which that process may store a commit. */
export class StreamTail {
  readonly #store: CommitStore;
  readonly #stream: Stream;
  /** The JetStream `seq` of the commit that holds each attachment. */
  readonly index = new Map<string, number>();
  /** The last commit's message, id and position. An empty stream has no message. */
  ref: MessageRef | undefined;
  id = "";
  end = 0;
  #indexed: number | undefined;
  #sinceIndex = 0;

  constructor(store: CommitStore, stream: Stream, last?: Commit) {
    this.#store = store;
    this.#stream = stream;
    if (!last) return;
    [this.ref, this.id, this.end] = [last.ref, commitIdOf(last), last.header.end];
    this.#indexed = indexedAt(last);
  }

  /**
   * Reads the index of attachments up to `last`, which must be the commit that the constructor was
   * given.
   */
  async load(last: Commit | undefined): Promise<this> {
    const { log } = this.#store;
    if (!last || !this.#indexed) return this;
    const first = await log.next(last.subject, this.#indexed);
    for await (const commit of commitsBetween(log, first, last)) {
      updateIndex(this.index, await commit.value(), commit.seq);
      this.#sinceIndex += 1;
    }
    return this;
  }

  /**
   * Returns false if the stream no longer ends here. `copyOf` is the id of a commit that NATS has
   * lost.
   */
  async commit(epoch: number, given: CommitBody, copyOf?: string): Promise<boolean> {
    const { log, recent } = this.#store;
    // The commits between two indexes grow with the index's size, so that indexes neither fill the
    // stream nor leave the next writer much to read.
    const isIndexDue =
      this.#indexed === undefined
        ? !!given.attach?.length
        : this.#sinceIndex >= Math.max(minCommitsPerIndex, this.index.size);
    const batch: CommitBody = { ...given, ...(isIndexDue && { index: [...this.index] }) };
    const [start, previous] = [this.end, this.ref?.seq ?? 0];
    const end = start + batch.entries.length;
    const header = { epoch, start, end, previous, indexed: isIndexDue ? 0 : this.#indexed, copyOf };
    const ref = await log.put(subjectOf(this.#stream), header, batch, this.ref ?? 0);
    if (!ref) return false;
    const { seq, nonce } = ref;
    const id = copyOf ?? nonce;
    recent?.record(this.#stream, { id, parent: this.id, epoch, seq, nonce }, given);
    updateIndex(this.index, batch, seq);
    [this.ref, this.id, this.end] = [ref, id, end];
    if (isIndexDue) this.#indexed = seq;
    this.#sinceIndex = isIndexDue ? 0 : this.#sinceIndex + 1;
    return true;
  }
}

/**
 * Stores again this machine's commits to a stream that NATS has lost, and returns how many. Several
 * processes may do so at once. Throws `bad_transcript` if those commits no longer follow on from
 * the stream.
 */
export async function restoreLostCommits(store: CommitStore, stream: Stream): Promise<number> {
  const { log, recent } = store;
  const latest = (await recent?.read(stream, 1))?.at(-1);
  if (!recent || (latest && latest.id === latest.nonce && (await log.has(latest)))) return 0;
  for (let stored = 0; ; ) {
    const recorded = await recent.read(stream);
    const newest = recorded.at(-1);
    if (!newest) return stored;
    const last = await log.last(subjectOf(stream));
    const after = new Map(recorded.map((commit) => [commit.parent, commit]));
    if (!last || !after.has(commitIdOf(last))) {
      if ((last && commitIdOf(last) === newest.id) || (await log.has(newest))) return stored;
      if (await wasRemoved(log, stream, newest, last)) {
        await recent.forget(stream);
        return stored;
      }
      if (last || !after.has("")) throw cannotRestore(stream, recent.folderOf(stream));
    }
    const tail = await new StreamTail(store, stream, last).load(last);
    for (let next = after.get(tail.id); next; next = after.get(tail.id)) {
      if (!(await tail.commit(next.epoch, next.batch(), next.id))) break;
      stored += 1;
    }
  }
}

/**
 * Distinguishes a removal from a loss. After a loss, NATS reuses the same `seq` numbers for other
 * messages.
 */
async function wasRemoved(
  log: CommitLog,
  stream: Stream,
  { seq }: MessageRef,
  last: Commit | undefined,
): Promise<boolean> {
  return stream.kind === "session" && !(last && last.seq < seq) && (await log.wasDeleted(seq));
}

function describeLoss(stream: Stream): string {
  return `NATS has lost the last commits to the ${describeStream(stream)}`;
}

function cannotRestore(stream: Stream, folder: string): LogosError {
  const found = `${describeLoss(stream)}, and this machine's copies do not follow on from what it has.`;
  const advice = `Start any other machine that wrote to it. To go on without them, which may repeat what they did, delete ${folder}.`;
  return new LogosError("bad_transcript", `${found} ${advice}`);
}

export class JetStreamWriter implements Writer {
  readonly epoch: number;
  readonly #store: CommitStore;
  readonly #stream: Stream;
  #tail: StreamTail;
  readonly #queue = new SerialQueue();

  private constructor(store: CommitStore, stream: Stream, epoch: number, tail: StreamTail) {
    this.epoch = epoch;
    this.#store = store;
    this.#stream = stream;
    this.#tail = tail;
  }

  static async claim(store: CommitStore, stream: Stream): Promise<JetStreamWriter> {
    for (;;) {
      await restoreLostCommits(store, stream);
      const last = await store.log.last(subjectOf(stream));
      const epoch = (last?.header.epoch ?? 0) + 1;
      const entries = last ? [] : stamp([headerOf(stream)], 0, 1);
      // The index is read after the claim, so that a busy writer cannot keep outrunning it.
      const tail = new StreamTail(store, stream, last);
      if (await tail.commit(epoch, { entries }))
        return new JetStreamWriter(store, stream, epoch, await tail.load(last));
    }
  }

  append<B extends Body>(bodies: B[], { attach, release }: Attachments = {}): Promise<Entry<B>[]> {
    // Copy the arguments now, because the caller may change them while this append is queued.
    const { bodies: given, ...rest }: { bodies: B[] } & Attachments = JSON.parse(
      JSON.stringify({ bodies, attach, release }),
    );
    return this.#queue.run(async () => {
      const entries = stamp(given, this.#tail.end, this.epoch);
      while (!(await this.#tail.commit(this.epoch, { entries, ...rest }))) await this.#findTail();
      return entries;
    });
  }

  attachment(key: string): Promise<Json | undefined> {
    const { log } = this.#store;
    return this.#queue.run(async () => {
      for (;;) {
        const { index, ref } = this.#tail;
        const seq = index.get(key);
        if (seq === undefined) return undefined;
        const commit = await log.next(subjectOf(this.#stream), seq);
        const batch = commit?.seq === seq && (await commit.value<CommitBody>());
        // The index is valid only while NATS still has the commit that it was built for.
        if (ref && !(await log.confirm(ref))) await this.#findTail();
        else if (batch) return attachedIn(batch, key);
        else throw new LogosError("fenced", "The stream was removed.");
      }
    });
  }

  async saveCheckpoint(): Promise<void> {}

  async rewrite(): Promise<void> {
    throw new LogosError("bad_usage", "A cluster cannot rewrite a stream.");
  }

  close(): Promise<void> {
    return this.#queue.drained();
  }

  /**
   * Finds this writer's last commit, which may have been lost and stored again at another `seq`.
   * Throws `fenced` unless the stream ends with that commit, so that the process gives way to a new
   * one.
   */
  async #findTail(): Promise<void> {
    const [store, stream, { ref, id }] = [this.#store, this.#stream, this.#tail];
    await restoreLostCommits(store, stream).catch((error) => {
      throw hasCode(error, "bad_transcript") ? new LogosError("fenced", messageOf(error)) : error;
    });
    const last = await store.log.last(subjectOf(stream));
    if (last && commitIdOf(last) === id) {
      this.#tail = await new StreamTail(store, stream, last).load(last);
      return;
    }
    const replaced = !ref || (last?.header.epoch ?? 0) > this.epoch;
    if (replaced || (await store.log.has(ref))) throw takenOver(stream);
    if (await wasRemoved(store.log, stream, ref, last)) throw takenOver(stream);
    throw new LogosError(
      "fenced",
      `${describeLoss(stream)}, and this machine has no copy of them.`,
    );
  }
}
