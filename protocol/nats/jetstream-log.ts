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

/** Names one message. Its place alone does not, since NATS reuses the places of writes that it lost. */
export interface MessageRef {
  seq: number;
  nonce: string;
  /** The `connectionId` over which NATS was last seen to have it. */
  seenOn?: string | undefined;
}

/** A value on a shelf. Its heading is read at no cost, however large the value is. */
export interface LogRecord<Heading> {
  seq: number;
  ref: MessageRef;
  subject: string;
  header: Heading;
  value<T>(): Promise<T>;
}

/** One message of the stream. It holds no value if it is a piece, a tombstone, or not Logos's. */
export type LogSlot<Heading> = {
  seq: number;
  record: LogRecord<Heading> | undefined;
  removed?: boolean;
};

/** `pieces` are the places of the messages that hold a value which is too large for one. */
export type Sealed = { nonce: string; pieces?: number[] };

type PublishOptions = Partial<JetStreamPublishOptions>;

const format = "Logos, format 1";
const pieceSuffix = ".piece";
const readsAtOnce = 32;

/**
 * One JetStream stream, of JSON values of any size. Each is committed by one message. What others
 * publish on its subjects is stored too, and is passed over.
 */
export class JetStreamLog<Heading extends object> {
  readonly #nats: Nats;
  readonly #name: string;
  readonly #root: string;

  constructor(nats: Nats, part: string) {
    this.#nats = nats;
    this.#name = nats.nameOf(part);
    this.#root = nats.subject(`${part}.`);
  }

  /** Throws if the stream is there in another format. */
  async check(): Promise<void> {
    const info = await this.#nats.retry(() => this.#info());
    if (info) this.#expectFormat(info);
  }

  /** Makes the stream, unless it is there. */
  async prepare(own: Partial<StreamConfig> = {}): Promise<void> {
    const { manager, replicas } = this.#nats;
    const fixed = { description: format, num_replicas: replicas };
    const config = { name: this.#name, subjects: [`${this.#root}>`], ...fixed, ...own };
    this.#expectFormat(
      await this.#nats.retry(async () => (await this.#info()) ?? manager.streams.add(config)),
    );
  }

  /**
   * With `after`, that must be the subject's last value, or 0 for none. Without, a value may be
   * stored twice. Resolves to undefined if `after` is not the last, or if NATS has meanwhile lost
   * some of the value's pieces.
   */
  async put(
    subject: string,
    heading: Heading,
    value: unknown,
    after?: MessageRef | 0,
  ): Promise<MessageRef | undefined> {
    const nats = this.#nats;
    const nonce = uniqueId();
    const place = after === 0 ? 0 : after?.seq;
    let expected = place === 0 ? await this.#clear(subject) : place;
    // NATS loses only its last writes. So if it has this message, it has those before it.
    let needed = after || undefined;
    const publish = async (to: string, data: Buffer, options: PublishOptions) => {
      if (needed && !(await this.confirm(needed))) return undefined;
      const seenOn = nats.connectionId;
      const { seq, duplicate } = await nats.jetstream.publish(this.#root + to, data, options);
      return { mark: { seq, nonce, seenOn }, duplicate };
    };
    const sealed: Sealed = { nonce };
    const pieces = splitIntoPieces(Buffer.from(JSON.stringify(value)), nats.pieceBytes);
    if (pieces.length > 1) {
      sealed.pieces = [];
      for (const [n, piece] of pieces.splice(0).entries()) {
        // With an id, a piece that is sent again is not stored again.
        const [data, options] = [encodeEnvelope({ of: nonce }, piece), { msgID: `${nonce} ${n}` }];
        needed = (await nats.retry(() => publish(subject + pieceSuffix, data, options)))?.mark;
        if (!needed) return undefined;
        sealed.pieces.push(needed.seq);
      }
    }
    const data = encodeEnvelope({ ...heading, ...sealed }, pieces[0]);
    if (place === undefined) return (await nats.retry(() => publish(subject, data, {})))?.mark;
    return nats.retry(async () => {
      try {
        const sent = await publish(subject, data, compareAndSet(expected ?? 0, place || expected));
        if (!sent?.duplicate) return sent?.mark;
      } catch (error) {
        if (apiCode(error) !== wrongLastSequence) throw error;
      }
      const top = await this.#slot({ last_by_subj: this.#root + subject });
      // An attempt whose answer was lost may be what is in the way.
      const next = await this.next(subject, place + 1);
      if (next) return next.ref.nonce === nonce ? next.ref : undefined;
      if (after && (top?.removed || !(await this.has(after)))) return undefined;
      // Only a stray may be passed over. A value there is one that this leader has yet to see.
      expected = top && !top.record ? Math.max(place, top.seq) : place;
      throw new Error("its new leader has yet to catch up");
    });
  }

  /** Asks NATS whether it still has a message. */
  async has({ seq, nonce }: MessageRef): Promise<boolean> {
    const message = await this.#nats.getMessage(this.#name, { seq });
    return !!message && !!decodeEnvelope(message.data, (own) => (own.nonce ?? own.of) === nonce);
  }

  /** The same as `holds`, but it asks only if the connection is new since the message was seen. */
  async confirm(mark: MessageRef): Promise<boolean> {
    while (!mark.seenOn || mark.seenOn !== this.#nats.connectionId) {
      const seenOn = this.#nats.connectionId;
      if (!(await this.has(mark))) return false;
      mark.seenOn = seenOn;
    }
    return true;
  }

  /** Whether the stream has given this place to a message, and now has none there. */
  async wasDeleted(seq: number): Promise<boolean> {
    const { last_seq } = await this.state();
    return seq <= last_seq && !(await this.#nats.getMessage(this.#name, { seq }));
  }

  /** With a filter, it counts the messages on each subject that matches. */
  state(subjects_filter?: string): Promise<StreamState> {
    return this.#nats.retry(async () => {
      const info = await this.#nats.manager.streams.info(this.#name, { subjects_filter });
      if (info.cluster && !info.cluster.leader) throw new Error("the stream has no leader");
      return info.state;
    });
  }

  async last(subject: string): Promise<LogRecord<Heading> | undefined> {
    const top = await this.#slot({ last_by_subj: this.#root + subject });
    if (!top || top.record || top.removed) return top?.record;
    // JetStream reads only forwards, so the last before a stray is found by halving.
    let last: LogRecord<Heading> | undefined;
    for (let [low, high] = [1, top.seq - 1]; low <= high; ) {
      const middle = Math.floor((low + high) / 2);
      const found = await this.next(subject, middle);
      if (found) [last, low] = [found, found.seq + 1];
      else high = middle - 1;
    }
    return last;
  }

  /** The first value at or after a place. */
  async next(subject: string, seq: number): Promise<LogRecord<Heading> | undefined> {
    let slot = await this.nextSlot(subject, seq);
    while (slot && !slot.record) slot = await this.nextSlot(subject, slot.seq + 1);
    return slot?.record;
  }

  /** The first message at or after a place. The subject may be a wildcard. */
  nextSlot(subject: string, seq: number): Promise<LogSlot<Heading> | undefined> {
    return this.#slot({ seq, next_by_subj: this.#root + subject } as MsgRequest);
  }

  /** The value in a message of this stream that came some other way. */
  decode(
    seq: number,
    subject: string,
    data: Uint8Array,
    seenOn: MessageRef["seenOn"],
  ): LogRecord<Heading> | undefined {
    const opened = decodeEnvelope<Heading & Sealed>(data, ({ nonce }) => typeof nonce === "string");
    if (!opened) return undefined;
    const { heading, body } = opened;
    const value = async <T>(): Promise<T> => {
      const pieces: Buffer[] = [];
      for (const at of heading.pieces ?? []) pieces.push(await this.#piece(at));
      return JSON.parse(Buffer.concat([body, ...pieces]).toString());
    };
    const mark = { seq, nonce: heading.nonce, seenOn };
    return { seq, ref: mark, subject: subject.slice(this.#root.length), header: heading, value };
  }

  /**
   * The last word of each subject that is directly under `prefix`. It also finishes any removal
   * there that a kill or a crash of NATS has cut short, which nobody could otherwise see or repeat.
   */
  async list(prefix: string): Promise<string[]> {
    const start = `${this.#root}${prefix}.`;
    const subjects = Object.entries((await this.state(`${start}*`)).subjects ?? {});
    const words: string[] = [];
    while (subjects.length > 0) {
      const looks = subjects.splice(0, readsAtOnce).map(async ([subject, count]) => {
        const top = await this.#slot({ last_by_subj: subject });
        if (top && !top.removed) words.push(subject.slice(start.length));
        if (!top?.removed || count === 1) return;
        const removal = this.#removalOf(subject.slice(this.#root.length));
        // A rollup needs room. Without any, it is left for a later list.
        await removal.finish(top.seq).catch((error) => isFull(error) || Promise.reject(error));
      });
      await Promise.all(looks);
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

  /** Finishes a removal that was cut short. Resolves to the place of its tombstone, or to 0. */
  async #clear(subject: string): Promise<number> {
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

  #expectFormat({ config: { description = "" } }: StreamInfo): void {
    if (description === format) return;
    const stream = `The stream ${this.#name} on ${describeNats(this.#nats.settings)}`;
    const found = `${stream} is ${JSON.stringify(description)}, and not "${format}".`;
    throw new LogosError("bad_transcript", `${found} Upgrade Logos.`);
  }

  async #slot(query: MsgRequest): Promise<LogSlot<Heading> | undefined> {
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
