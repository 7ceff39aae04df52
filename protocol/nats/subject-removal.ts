// Removes one subject from a JetStream stream, for `JetStreamLog`. A tombstone is published first,
// so that the subject disappears atomically, and the messages before it are then deleted one by
// one.
//
// A replicated stream is never purged. After a crash, NATS 2.9.10 replays the purge of one subject
// as a purge of the whole stream (nats-server issue 4196). A client cannot see the version of every
// replica, so the rule applies to newer servers too.
import type { MsgRequest, StreamConfig } from "@nats-io/jetstream";
import { headers, type MsgHdrs } from "@nats-io/transport-node";
import { encodeEnvelope } from "./envelope.ts";
import { apiCode, compareAndSet, isFull, type Nats, wrongLastSequence } from "./nats.ts";

const tombstone = encodeEnvelope({ removed: true });
const deletionsAtOnce = 32;
/** JetStream's codes for a deletion. The second covers every failure of the store. */
const [sequenceNotFound, deleteFailed] = [10043, 10057];

export function isTombstone(data: Uint8Array): boolean {
  return tombstone.equals(data);
}

/** Returns the headers of a message that replaces all of its subject's earlier ones. */
export function rollUpHeaders(): MsgHdrs {
  const rollUp = headers();
  rollUp.set("Nats-Rollup", "sub");
  return rollUp;
}

/** The subject of a log's values, and the subject of their pieces. */
type Subjects = { values: string; pieces: string };

export class SubjectRemoval {
  readonly #nats: Nats;
  readonly #stream: string;
  readonly #subjects: Subjects;

  constructor(nats: Nats, stream: string, subjects: Subjects) {
    this.#nats = nats;
    this.#stream = stream;
    this.#subjects = subjects;
  }

  async run(): Promise<void> {
    const config = await this.#config();
    if (config.deny_delete && config.num_replicas === 1) return this.#purge();
    const tombstoneSeq = await this.#publishTombstone().catch(async (error) => {
      if (!isFull(error) || config.deny_delete) throw error;
      // A full store accepts no tombstone, so delete the messages first.
      await this.#deleteEachBefore(Infinity);
      return this.#publishTombstone().catch((again) => (isFull(again) ? 0 : Promise.reject(again)));
    });
    await this.deleteBefore(tombstoneSeq);
  }

  /** Deletes the messages before `end`, which in a removal is the tombstone. This is harmless to repeat. */
  async deleteBefore(end: number): Promise<void> {
    const config = await this.#config();
    if (!config.deny_delete) return this.#deleteEachBefore(end);
    if (!config.allow_rollup_hdrs) {
      const { streams } = this.#nats.manager;
      await this.#nats.retry(() => streams.update(this.#stream, { allow_rollup_hdrs: true }));
    }
    await this.#rollUp(this.#subjects.pieces, end);
    await this.#rollUp(this.#subjects.values, end);
  }

  /** Deletes the tombstone of a finished removal, unless the stream forbids deletion. */
  async deleteTombstone(): Promise<void> {
    const last = await this.#nats.getMessage(this.#stream, { last_by_subj: this.#subjects.values });
    if (!last || !isTombstone(last.data) || (await this.#config()).deny_delete) return;
    await this.#deleteEachBefore(last.seq);
    await this.#delete(last.seq);
  }

  async #config(): Promise<StreamConfig> {
    return (await this.#nats.retry(() => this.#nats.manager.streams.info(this.#stream))).config;
  }

  async #publishTombstone(): Promise<number> {
    const { values } = this.#subjects;
    for (;;) {
      const last = await this.#nats.getMessage(this.#stream, { last_by_subj: values });
      if (last && isTombstone(last.data)) return last.seq;
      const tombstoneSeq = await this.#publishAfter(values, last?.seq ?? 0);
      if (tombstoneSeq) return tombstoneSeq;
    }
  }

  /** Resolves to undefined if another message has followed `after`, which may be an earlier try. */
  async #publishAfter(subject: string, after: number, rollUp = false): Promise<number | undefined> {
    try {
      const { seq, duplicate } = await this.#nats.retry(() =>
        this.#nats.jetstream.publish(subject, tombstone, {
          ...compareAndSet(after),
          headers: rollUp ? rollUpHeaders() : headers(),
        }),
      );
      return duplicate ? undefined : seq;
    } catch (error) {
      if (apiCode(error) !== wrongLastSequence) throw error;
      return undefined;
    }
  }

  /**
   * Deletes the pieces first, because the remaining values are what shows that a removal is
   * unfinished.
   */
  async #deleteEachBefore(end: number): Promise<void> {
    for (const subject of [this.#subjects.pieces, this.#subjects.values]) {
      for (let from = 1, more = true; more; ) {
        const batch: number[] = [];
        while (more && batch.length < deletionsAtOnce) {
          const query = { seq: from, next_by_subj: subject } as MsgRequest;
          const { seq = Infinity } = (await this.#nats.getMessage(this.#stream, query)) ?? {};
          more = seq < end;
          if (more) batch.push(seq);
          from = seq + 1;
        }
        await Promise.all(batch.map((seq) => this.#delete(seq)));
      }
    }
  }

  async #delete(seq: number): Promise<void> {
    const { streams } = this.#nats.manager;
    try {
      await this.#nats.retry(() => streams.deleteMessage(this.#stream, seq, false));
    } catch (error) {
      // An earlier try, whose answer was lost, may have deleted it.
      const refused = [sequenceNotFound, deleteFailed].includes(apiCode(error) ?? 0);
      if (!refused || (await this.#nats.getMessage(this.#stream, { seq }))) throw error;
    }
  }

  /**
   * Removes a subject's messages from a stream that forbids deletion, as earlier versions of Logos
   * made them. A rollup replaces all of a subject's messages with itself, and NATS skips it in a
   * replay.
   */
  async #rollUp(subject: string, end: number): Promise<void> {
    const last = await this.#nats.getMessage(this.#stream, { last_by_subj: subject });
    if (last && last.seq <= end) await this.#publishAfter(subject, last.seq, true);
  }

  /**
   * Purges a stream with one replica. Such a stream has no log to replay, and a purge needs no free
   * space.
   */
  async #purge(): Promise<void> {
    for (const filter of [this.#subjects.values, this.#subjects.pieces])
      await this.#nats.retry(() => this.#nats.manager.streams.purge(this.#stream, { filter }));
  }
}
