// An append-only log of JSON values of any size on one JetStream stream, with compare-and-set on
// each subject. The cluster's transcript and its membership stream are built on it. A value is
// committed by one message, and a large one is first stored as pieces which that message lists. A
// stray, which is a message that someone else published on these subjects, is skipped.
import type {
  JetStreamPublishOptions,
  MsgRequest,
  StreamConfig,
  StreamInfo,
  StreamState,
} from "@nats-io/jetstream";
import { uniqueId } from "../call-id.ts";
import { LogosError } from "../errors.ts";
import { decodeEnvelope, encodeEnvelope, splitIntoPieces } from "./envelope.ts";
import {
  apiCode,
  compareAndSet,
  isFull,
  type Nats,
  streamNotFound,
  wrongLastSequence,
} from "./nats.ts";
import { describeNats } from "./settings.ts";
import { isTombstone, SubjectRemoval } from "./subject-removal.ts";

/**
 * Identifies one message. `seq` alone does not, since NATS reuses the numbers of writes that it
 * lost.
 */
export interface MessageRef {
  seq: number;
  nonce: string;
  /** The `connectionId` over which NATS was last seen to have the message. */
  seenOn?: string | undefined;
}

/** A value in the log. The header is already read, and `value` fetches any pieces. */
export interface LogRecord<Header> {
  seq: number;
  ref: MessageRef;
  subject: string;
  header: Header;
  value<T>(): Promise<T>;
}

/** One message of the stream. It has no `record` if it is a piece, a tombstone or a stray. */
export type LogSlot<Header> = {
  seq: number;
  record: LogRecord<Header> | undefined;
  removed?: boolean;
};

/**
 * What the log adds to each header. `pieces` lists the messages that hold a value too large for
 * one.
 */
export type Framing = { nonce: string; pieces?: number[] };

type PublishOptions = Partial<JetStreamPublishOptions>;

const format = "Logos, format 1";
const pieceSuffix = ".piece";
const readsAtOnce = 32;

export class JetStreamLog<Header extends object> {
  readonly #nats: Nats;
  readonly #name: string;
  readonly #root: string;

  constructor(nats: Nats, name: string) {
    this.#nats = nats;
    this.#name = nats.nameOf(name);
    this.#root = nats.subject(`${name}.`);
  }

  /** Throws if the stream exists in another format. */
  async check(): Promise<void> {
    const info = await this.#nats.retry(() => this.#info());
    if (info) this.#assertFormat(info);
  }

  /** Creates the stream if it does not exist. */
  async prepare(own: Partial<StreamConfig> = {}): Promise<void> {
    const { manager, replicas } = this.#nats;
    const fixed = { description: format, num_replicas: replicas };
    const config = { name: this.#name, subjects: [`${this.#root}>`], ...fixed, ...own };
    this.#assertFormat(
      await this.#nats.retry(async () => (await this.#info()) ?? manager.streams.add(config)),
    );
  }

  /**
   * Appends a value. If `after` is given, it must be the subject's last value, or 0 for none. If it
   * is not given, the value may be stored twice. Resolves to undefined if `after` is not the last,
   * or if NATS has meanwhile lost some of the value's pieces.
   */
  async put(
    subject: string,
    header: Header,
    value: unknown,
    after?: MessageRef | 0,
  ): Promise<MessageRef | undefined> {
    const nats = this.#nats;
    const nonce = uniqueId();
    const afterSeq = after === 0 ? 0 : after?.seq;
    let expected = afterSeq === 0 ? await this.#finishRemoval(subject) : afterSeq;
    // NATS loses only its last writes, so if it has this message, it has all earlier ones.
    let mustExist = after || undefined;
    const publish = async (to: string, data: Buffer, options: PublishOptions) => {
      if (mustExist && !(await this.confirm(mustExist))) return undefined;
      const seenOn = nats.connectionId;
      const { seq, duplicate } = await nats.jetstream.publish(this.#root + to, data, options);
      return { ref: { seq, nonce, seenOn }, duplicate };
    };
    const framing: Framing = { nonce };
    const pieces = splitIntoPieces(Buffer.from(JSON.stringify(value)), nats.pieceBytes);
    if (pieces.length > 1) {
      framing.pieces = [];
      for (const [n, piece] of pieces.splice(0).entries()) {
        // The id keeps a piece that is sent again from being stored twice.
        const [data, options] = [encodeEnvelope({ of: nonce }, piece), { msgID: `${nonce} ${n}` }];
        mustExist = (await nats.retry(() => publish(subject + pieceSuffix, data, options)))?.ref;
        if (!mustExist) return undefined;
        framing.pieces.push(mustExist.seq);
      }
    }
    const data = encodeEnvelope({ ...header, ...framing }, pieces[0]);
    if (afterSeq === undefined) return (await nats.retry(() => publish(subject, data, {})))?.ref;
    return nats.retry(async () => {
      try {
        const sent = await publish(
          subject,
          data,
          compareAndSet(expected ?? 0, afterSeq || expected),
        );
        if (!sent?.duplicate) return sent?.ref;
      } catch (error) {
        if (apiCode(error) !== wrongLastSequence) throw error;
      }
      const top = await this.#slot({ last_by_subj: this.#root + subject });
      // The message in the way may be an earlier attempt of this `put`, whose answer was lost.
      const next = await this.next(subject, afterSeq + 1);
      if (next) return next.ref.nonce === nonce ? next.ref : undefined;
      if (after && (top?.removed || !(await this.has(after)))) return undefined;
      // Only a stray may be skipped. A value at the top is one that this leader has not yet seen.
      expected = top && !top.record ? Math.max(afterSeq, top.seq) : afterSeq;
      throw new Error("its new leader has yet to catch up");
    });
  }

  /** Asks NATS whether it still has a message. */
  async has({ seq, nonce }: MessageRef): Promise<boolean> {
    const message = await this.#nats.getMessage(this.#name, { seq });
    return !!message && !!decodeEnvelope(message.data, (own) => (own.nonce ?? own.of) === nonce);
  }

  /**
   * Works as `has` does, but asks NATS only if the connection is new since the message was last
   * seen.
   */
  async confirm(ref: MessageRef): Promise<boolean> {
    while (!ref.seenOn || ref.seenOn !== this.#nats.connectionId) {
      const seenOn = this.#nats.connectionId;
      if (!(await this.has(ref))) return false;
      ref.seenOn = seenOn;
    }
    return true;
  }

  /** Whether the stream once had a message at `seq`, and now has none there. */
  async wasDeleted(seq: number): Promise<boolean> {
    const { last_seq } = await this.state();
    return seq <= last_seq && !(await this.#nats.getMessage(this.#name, { seq }));
  }

  /**
   * Returns the stream's state. With a filter, that includes the count of messages on each matching
   * subject.
   */
  state(subjects_filter?: string): Promise<StreamState> {
    return this.#nats.retry(async () => {
      const info = await this.#nats.manager.streams.info(this.#name, { subjects_filter });
      if (info.cluster && !info.cluster.leader) throw new Error("the stream has no leader");
      return info.state;
    });
  }

  async last(subject: string): Promise<LogRecord<Header> | undefined> {
    const top = await this.#slot({ last_by_subj: this.#root + subject });
    if (!top || top.record || top.removed) return top?.record;
    // JetStream reads only forwards, so find the last value before a stray by binary search.
    let last: LogRecord<Header> | undefined;
    for (let [low, high] = [1, top.seq - 1]; low <= high; ) {
      const middle = Math.floor((low + high) / 2);
      const found = await this.next(subject, middle);
      if (found) [last, low] = [found, found.seq + 1];
      else high = middle - 1;
    }
    return last;
  }

  /** Returns the first value at or after `seq`. */
  async next(subject: string, seq: number): Promise<LogRecord<Header> | undefined> {
    let slot = await this.nextSlot(subject, seq);
    while (slot && !slot.record) slot = await this.nextSlot(subject, slot.seq + 1);
    return slot?.record;
  }

  /** Returns the first message at or after `seq`. The subject may be a wildcard. */
  nextSlot(subject: string, seq: number): Promise<LogSlot<Header> | undefined> {
    return this.#slot({ seq, next_by_subj: this.#root + subject } as MsgRequest);
  }

  /** Decodes a message of this stream, however it was received. */
  decode(
    seq: number,
    subject: string,
    data: Uint8Array,
    seenOn: MessageRef["seenOn"],
  ): LogRecord<Header> | undefined {
    const envelope = decodeEnvelope<Header & Framing>(
      data,
      ({ nonce }) => typeof nonce === "string",
    );
    if (!envelope) return undefined;
    const { header, body } = envelope;
    const value = async <T>(): Promise<T> => {
      const pieces: Buffer[] = [];
      for (const at of header.pieces ?? []) pieces.push(await this.#piece(at));
      return JSON.parse(Buffer.concat([body, ...pieces]).toString());
    };
    const ref = { seq, nonce: header.nonce, seenOn };
    return { seq, ref, subject: subject.slice(this.#root.length), header, value };
  }

  /**
   * Lists the last word of each subject directly under `prefix`. It also finishes any removal there
   * that a kill or a crash of NATS cut short, which nobody could otherwise see or repeat.
   */
  async list(prefix: string): Promise<string[]> {
    const start = `${this.#root}${prefix}.`;
    const subjects = Object.entries((await this.state(`${start}*`)).subjects ?? {});
    const words: string[] = [];
    while (subjects.length > 0) {
      const reads = subjects.splice(0, readsAtOnce).map(async ([subject, count]) => {
        const top = await this.#slot({ last_by_subj: subject });
        if (top && !top.removed) words.push(subject.slice(start.length));
        if (!top?.removed || count === 1) return;
        const removal = this.#removalOf(subject.slice(this.#root.length));
        // A rollup needs free space. If there is none, a later `list` finishes the removal.
        await removal.finish(top.seq).catch((error) => isFull(error) || Promise.reject(error));
      });
      await Promise.all(reads);
    }
    return words;
  }

  /** Removes all of a subject's values. A `put` that names one of them as `after` then fails. */
  remove(subject: string): Promise<void> {
    return this.#removalOf(subject).run();
  }

  #removalOf(subject: string): SubjectRemoval {
    const values = this.#root + subject;
    return new SubjectRemoval(this.#nats, this.#name, { values, pieces: values + pieceSuffix });
  }

  /** Finishes a removal that was cut short. Resolves to the `seq` of its tombstone, or to 0. */
  async #finishRemoval(subject: string): Promise<number> {
    const top = await this.#slot({ last_by_subj: this.#root + subject });
    if (!top?.removed) return 0;
    if (await this.next(subject, 1)) await this.#removalOf(subject).finish(top.seq);
    return top.seq;
  }

  #info(): Promise<StreamInfo | undefined> {
    return this.#nats.manager.streams.info(this.#name).catch((error) => {
      if (apiCode(error) !== streamNotFound) throw error;
      return undefined;
    });
  }

  #assertFormat({ config: { description = "" } }: StreamInfo): void {
    if (description === format) return;
    const stream = `The stream ${this.#name} on ${describeNats(this.#nats.settings)}`;
    const found = `${stream} is ${JSON.stringify(description)}, and not "${format}".`;
    throw new LogosError("bad_transcript", `${found} Upgrade Logos.`);
  }

  async #slot(query: MsgRequest): Promise<LogSlot<Header> | undefined> {
    const seenOn = this.#nats.connectionId;
    const message = await this.#nats.getMessage(this.#name, query);
    if (!message) return undefined;
    const { seq, subject, data } = message;
    return { seq, record: this.decode(seq, subject, data, seenOn), removed: isTombstone(data) };
  }

  async #piece(seq: number): Promise<Buffer> {
    const message = await this.#nats.getMessage(this.#name, { seq });
    const piece = message && decodeEnvelope(message.data, () => true);
    if (piece) return piece.body;
    throw new LogosError("bad_transcript", `Message ${seq} of the stream ${this.#name} is gone.`);
  }
}
