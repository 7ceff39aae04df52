// The writer of one stream of a cluster's transcript, for `JetStreamTranscript`. If a commit finds
// that the stream no longer ends where this writer left it, the writer has either been replaced, or
// NATS has lost its last commits.
import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { hasCode, LogosError, messageOf } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import { committedAt } from "../index/summary.ts";
import {
  type Body,
  type CommitExtras,
  type Entry,
  headerOf,
  type Rewrite,
  type Stream,
  stamp,
  takenOver,
  type Writer,
} from "../stream/transcript.ts";
import { releaseBlobs } from "./blobs.ts";
import { commitIdOf, sideSubjectOf, subjectOf, type ValueLog } from "./commit.ts";
import { describeLoss, restoreLostCommits, wasRemoved } from "./lost-commits.ts";
import { deleteReplaced, rewriteStream } from "./rewrite.ts";
import { type CommitStore, StreamTail } from "./tail.ts";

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
      const top = await store.log.top(subjectOf(stream));
      const last = await store.log.lastUpTo(subjectOf(stream), top);
      // The writer that rewrote the stream may have been killed before it deleted what it replaced.
      if (last?.header.body !== undefined) await deleteReplaced(store.log, stream, last);
      // The same goes for the removal of an earlier stream with this name.
      if (top?.removed) await releaseBlobs(store.log, stream, top.seq);
      const epoch = (last?.header.epoch ?? 0) + 1;
      const entries = last ? [] : stamp([headerOf(stream)], 0, 1);
      // The index is read after the claim, so that a busy writer cannot keep outrunning it.
      const tail = new StreamTail(store, stream, last);
      if (await tail.commit(epoch, { entries }, { isUnused: !top }))
        return new JetStreamWriter(store, stream, epoch, await tail.load(last));
    }
  }

  append<B extends Body>(bodies: B[], extras: CommitExtras = {}): Promise<Entry<B>[]> {
    // Copy the arguments now, because the caller may change them while this append is queued.
    const copy: { bodies: B[] } & CommitExtras = JSON.parse(JSON.stringify({ bodies, ...extras }));
    const { bodies: given, summary: undated, ...attachments } = copy;
    return this.#queue.run(async () => {
      const entries = stamp(given, this.#tail.end, this.epoch);
      const summary = undated && committedAt(undated, entries[0]?.at);
      while (!(await this.#tail.commit(this.epoch, { entries, ...attachments }, { summary })))
        await this.#findTail();
      return entries;
    });
  }

  attachment(key: string): Promise<Json | undefined> {
    return this.#queue.run(async () => {
      for (;;) {
        const { index, ref } = this.#tail;
        if (!index.has(key)) return undefined;
        let found: { value: Json } | undefined;
        for await (const [, value] of this.#tail.attachments(key)) found = { value };
        // The index is valid only while NATS still has the commit that it was built for.
        if (ref && !(await this.#store.log.confirm(ref))) await this.#findTail();
        else if (found) return found.value;
        else throw new LogosError("fenced", "The stream was removed.");
      }
    });
  }

  saveCheckpoint(checkpoint: string): Promise<void> {
    const log: ValueLog = this.#store.log;
    return this.#queue.run(async () => {
      const last = await this.#store.log.last(subjectOf(this.#stream));
      if (!last || commitIdOf(last) !== this.#tail.id) await this.#findTail();
      await log.put(sideSubjectOf(this.#stream, "checkpoint"), {}, checkpoint, { replaces: true });
    });
  }

  rewrite(change: Rewrite): Promise<void> {
    return this.#queue.run(async () => {
      for (;;) {
        const last = await rewriteStream(this.#tail, this.epoch, change);
        if (last) {
          this.#tail = await new StreamTail(this.#store, this.#stream, last).load(last);
          return deleteReplaced(this.#store.log, this.#stream, last);
        }
        await this.#findTail();
      }
    });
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
