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
import { isTombstone, rollUpHeaders, SubjectRemoval } from "./subject-removal.ts";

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
  subject?: string;
  storedAt?: number;
};

/**
 * What the log adds to each header. `pieces` lists the messages that hold a value too large for
 * one.
 */
export type Framing = { nonce: string; pieces?: number[] };

type PublishOptions = Partial<JetStreamPublishOptions>;

export interface PutOptions {
  /** The subject's last value must be this one, or with 0, there must be none. */
  after?: MessageRef | 0;
  /** The subject has just been found to have no message at all, so no removal needs finishing. */
  isUnused?: boolean;
  /** The value replaces all of the subject's earlier ones. */
  replaces?: boolean;
}

const pieceSuffix = ".piece";
const readsAtOnce = 32;
/** A crash can bring back messages that NATS deleted just before it, and a tombstone hides them. */
const tombstoneKeptMs = 24 * 3_600_000;

export class JetStreamLog<Header extends object> {
  readonly #nats: Nats;
  readonly #name: string;
  readonly #root: string;
  readonly #format: number;

  /** `format` is the latest that this version reads, and the one that it writes. */
  constructor(nats: Nats, name: string, format = 1) {
    this.#format = format;
    this.#nats = nats;
    this.#name = nats.nameOf(name);
    this.#root = nats.subject(`${name}.`);
  }

  /** Identifies the present connection to NATS. Writes can be lost only between two connections. */
  get connectionId(): string | undefined {
    return this.#nats.connectionId;
  }

  /** Throws if the stream exists in a format that this version does not know. */
  async check(): Promise<void> {
    const info = await this.#nats.retry(() => this.#info());
    if (info) this.#formatOf(info);
  }

  /** Creates the stream if it does not exist. */
  async prepare(own: Partial<StreamConfig> = {}): Promise<void> {
    const { manager, replicas } = this.#nats;
    const fixed = { description: describeFormat(this.#format), num_replicas: replicas };
    const config = { name: this.#name, subjects: [`${this.#root}>`], ...fixed, ...own };
    this.#formatOf(
      await this.#nats.retry(async () => (await this.#info()) ?? manager.streams.add(config)),
    );
  }

  async isUpgraded(): Promise<boolean> {
    const { config } = await this.#nats.retry(() => this.#nats.manager.streams.info(this.#name));
    return this.#formatOf({ config }) === this.#format && config.allow_rollup_hdrs;
  }

  /** Raises the stream's format, so that earlier versions refuse it, and lets values replace others. */
  async upgrade(): Promise<void> {
    if (await this.isUpgraded()) return;
    const changes = { description: describeFormat(this.#format), allow_rollup_hdrs: true };
    await this.#nats.retry(() => this.#nats.manager.streams.update(this.#name, changes));
  }

  /**
   * Appends a value. With no `after`, the value may be stored twice. Resolves to undefined if
   * `after` is not the last, or if NATS has meanwhile lost some of the value's pieces.
   */
  async put(
    subject: string,
    header: Header,
    value: unknown,
    { after, isUnused = false, replaces = false }: PutOptions = {},
  ): Promise<MessageRef | undefined> {
    const nats = this.#nats;
    const nonce = uniqueId();
    const afterSeq = after === 0 ? 0 : after?.seq;
    let expected = afterSeq === 0 && !isUnused ? await this.#finishRemoval(subject) : afterSeq;
    // NATS loses only its last writes, so if it has this message, it has all earlier ones.
    let mustExist = after || undefined;
    const framing: Framing = { nonce };
    const publish = async (to: string, data: Buffer, options: PublishOptions) => {
      if (mustExist && !(await this.confirm(mustExist))) return undefined;
      const seenOn = nats.connectionId;
      // A value's first piece replaces the earlier values' pieces, so those values are lost at once.
      const isFirst = to === subject || framing.pieces?.length === 0;
      const sent = { ...options, ...(replaces && isFirst && { headers: rollUpHeaders() }) };
      const { seq, duplicate } = await nats.jetstream.publish(this.#root + to, data, sent);
      return { ref: { seq, nonce, seenOn }, duplicate };
    };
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
      const top = await this.top(subject);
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
    return this.lastUpTo(subject, await this.top(subject));
  }

  /** Returns a subject's last message, which may be a tombstone or a stray. */
  top(subject: string): Promise<LogSlot<Header> | undefined> {
    return this.#slot({ last_by_subj: this.#root + subject });
  }

  /** Returns a subject's last value, given its `top`. */
  async lastUpTo(
    subject: string,
    top: LogSlot<Header> | undefined,
  ): Promise<LogRecord<Header> | undefined> {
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

  /** Returns the value in the message at `seq`, if there is one. */
  async at(seq: number): Promise<LogRecord<Header> | undefined> {
    return (await this.#slot({ seq }))?.record;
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

  /** Lists each word that stands between `prefix` and `suffix` in a subject, with its number of messages. */
  async words(prefix: string, suffix = ""): Promise<Map<string, number>> {
    const start = `${this.#root}${prefix}.`;
    const subjects = Object.entries((await this.state(`${start}*${suffix}`)).subjects ?? {});
    return new Map(
      subjects.map(([subject, count]) => [
        subject.slice(start.length, subject.length - suffix.length),
        count,
      ]),
    );
  }

  /**
   * Returns the last value of each of `words` that has not been removed. It also finishes any removal
   * that a kill or a crash of NATS cut short, which nobody could otherwise see or repeat.
   */
  async lastOfEach(
    prefix: string,
    words: Map<string, number>,
  ): Promise<Map<string, LogRecord<Header>>> {
    const found = new Map<string, LogRecord<Header>>();
    for (const pending = [...words]; pending.length > 0; ) {
      const reads = pending.splice(-readsAtOnce).map(async ([word, count]) => {
        const subject = `${prefix}.${word}`;
        const top = await this.top(subject);
        const last = await this.lastUpTo(subject, top);
        if (last) found.set(word, last);
        if (!top?.removed) return;
        const removal = this.#removalOf(subject);
        // A rollup needs free space. If there is none, a later call finishes the removal.
        if (count > 1)
          await removal
            .deleteBefore(top.seq)
            .catch((error) => isFull(error) || Promise.reject(error));
        else if (Date.now() - (top.storedAt ?? 0) > tombstoneKeptMs)
          await removal.deleteTombstone();
      });
      await Promise.all(reads);
    }
    return found;
  }

  /** Removes all of a subject's values. A `put` that names one of them as `after` then fails. */
  remove(subject: string): Promise<void> {
    return this.#removalOf(subject).run();
  }

  /** Returns the `seq` of a removed subject's tombstone, or undefined if it has none. */
  async tombstoneOf(subject: string): Promise<number | undefined> {
    const top = await this.top(subject);
    return top?.removed ? top.seq : undefined;
  }

  /** Runs `work`, or `otherwise` if that finds the store full. */
  unlessFull<T, U>(work: () => Promise<T>, otherwise: () => Promise<U>): Promise<T | U> {
    return work().catch((error) => (isFull(error) ? otherwise() : Promise.reject(error)));
  }

  /** Deletes the last trace of a removed subject, which is its name. */
  deleteTombstone(subject: string): Promise<void> {
    return this.#removalOf(subject).deleteTombstone();
  }

  /**
   * Deletes a subject's values and pieces before `seq`. In a stream that forbids deletion, either
   * kind is left alone if it has a later message.
   */
  deleteBefore(subject: string, seq: number): Promise<void> {
    return this.#removalOf(subject).deleteBefore(seq);
  }

  /** Works as `deleteBefore` does, for the pieces alone. */
  deletePiecesBefore(subject: string, seq: number): Promise<void> {
    return this.deleteBefore(subject + pieceSuffix, seq);
  }

  #removalOf(subject: string): SubjectRemoval {
    const values = this.#root + subject;
    return new SubjectRemoval(this.#nats, this.#name, { values, pieces: values + pieceSuffix });
  }

  /** Finishes a removal that was cut short. Resolves to the `seq` of its tombstone, or to 0. */
  async #finishRemoval(subject: string): Promise<number> {
    const top = await this.top(subject);
    if (!top?.removed) return 0;
    if (await this.next(subject, 1)) await this.#removalOf(subject).deleteBefore(top.seq);
    return top.seq;
  }

  #info(): Promise<StreamInfo | undefined> {
    return this.#nats.manager.streams.info(this.#name).catch((error) => {
      if (apiCode(error) !== streamNotFound) throw error;
      return undefined;
    });
  }

  #formatOf({ config: { description = "" } }: Pick<StreamInfo, "config">): number {
    for (let format = 1; format <= this.#format; format += 1)
      if (description === describeFormat(format)) return format;
    const stream = `The stream ${this.#name} on ${describeNats(this.#nats.settings)}`;
    const found = `${stream} is ${JSON.stringify(description)}, and not "${describeFormat(this.#format)}".`;
    throw new LogosError("bad_transcript", `${found} Upgrade Logos.`);
  }

  async #slot(query: MsgRequest): Promise<LogSlot<Header> | undefined> {
    const seenOn = this.#nats.connectionId;
    const message = await this.#nats.getMessage(this.#name, query);
    if (!message) return undefined;
    const { seq, subject, data } = message;
    const record = this.decode(seq, subject, data, seenOn);
    const storedAt = message.time.getTime();
    return {
      seq,
      record,
      removed: isTombstone(data),
      subject: subject.slice(this.#root.length),
      storedAt,
    };
  }

  async #piece(seq: number): Promise<Buffer> {
    const message = await this.#nats.getMessage(this.#name, { seq });
    const piece = message && decodeEnvelope(message.data, () => true);
    if (piece) return piece.body;
    throw new LogosError("bad_transcript", `Message ${seq} of the stream ${this.#name} is gone.`);
  }
}

function describeFormat(format: number): string {
  return `Logos, format ${format}`;
}
