import type { MsgRequest, PubAck, StreamConfig, StreamInfo } from "@nats-io/jetstream";
import { uniqueId } from "../call-id.ts";
import { LogosError } from "../errors.ts";
import { piecesOf, seal, unseal } from "./envelope.ts";
import { apiCode, type Nats, streamNotFound, wrongLastSequence } from "./nats.ts";
import { describeNats } from "./settings.ts";

/** A value on a shelf. Its heading is read at no cost, however large the value is. */
export interface Stored<Heading> {
  seq: number;
  subject: string;
  heading: Heading;
  value<T>(): Promise<T>;
}

/** One message of the stream. It holds no value if it is a piece of one, or is not Logos's. */
export type Slot<Heading> = { seq: number; stored: Stored<Heading> | undefined };

/** `pieces` are the places of the messages that hold a value which is too large for one. */
type Sealed = { nonce: string; pieces?: number[] };

const format = "Logos, format 1";
const pieceSuffix = ".piece";

/**
 * One JetStream stream, of JSON values of any size. Each is committed by one message. What others
 * publish on its subjects is stored too, and cannot be deleted, so it is passed over.
 */
export class Shelf<Heading extends object> {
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
    const info = await this.#nats.persist(() => this.#info());
    if (info) this.#expectFormat(info);
  }

  /** Makes the stream, unless it is there. */
  async prepare(own: Partial<StreamConfig> = {}): Promise<void> {
    const { manager, replicas } = this.#nats;
    const fixed = { description: format, num_replicas: replicas, deny_delete: true };
    const config = { name: this.#name, subjects: [`${this.#root}>`], ...fixed, ...own };
    this.#expectFormat(
      await this.#nats.persist(async () => (await this.#info()) ?? manager.streams.add(config)),
    );
  }

  /**
   * Resolves to its place. With `after`, that must be the place of the subject's last value, or 0
   * for none, and if it is not this resolves to undefined. Without, a value may be stored twice.
   */
  async put(
    subject: string,
    heading: Heading,
    value: unknown,
    after?: number,
  ): Promise<number | undefined> {
    const nats = this.#nats;
    const sealed: Sealed = { nonce: uniqueId() };
    const pieces = piecesOf(Buffer.from(JSON.stringify(value)), nats.pieceBytes);
    if (pieces.length > 1) {
      sealed.pieces = [];
      for (const piece of pieces.splice(0)) {
        const data = seal({}, piece);
        const to = this.#root + subject + pieceSuffix;
        sealed.pieces.push((await nats.persist(() => nats.jetstream.publish(to, data))).seq);
      }
    }
    const data = seal({ ...heading, ...sealed }, pieces[0]);
    let expected = after;
    const send = (): Promise<PubAck> => {
      // On a replicated stream, NATS 2.9 lets every message in flight pass the same expectation
      // (nats-server issue 4320). It keeps only the first of an id, so a place has one successor.
      const place = after || expected;
      return nats.jetstream.publish(this.#root + subject, data, {
        expect: { lastSubjectSequence: expected },
        ...(place && { msgID: `after ${place}` }),
      });
    };
    return nats.persist(async () => {
      if (after === undefined) return (await send()).seq;
      try {
        const { seq, duplicate } = await send();
        if (!duplicate) return seq;
      } catch (error) {
        if (apiCode(error) !== wrongLastSequence) throw error;
      }
      const top = await this.#slot({ last_by_subj: this.#root + subject });
      // An attempt whose answer was lost may be what is in the way.
      const next = await this.next(subject, after + 1);
      if (next) return (next.heading as Sealed).nonce === sealed.nonce ? next.seq : undefined;
      if (after > 0 && !(await this.next(subject, 1))) return undefined;
      // Only a stray may be passed over. A value there is one that this leader has yet to see.
      expected = top && !top.stored ? Math.max(after, top.seq) : after;
      throw new Error("its new leader has yet to catch up");
    });
  }

  async last(subject: string): Promise<Stored<Heading> | undefined> {
    const top = await this.#slot({ last_by_subj: this.#root + subject });
    if (!top || top.stored) return top?.stored;
    // JetStream reads only forwards, so the last before a stray is found by halving.
    let last: Stored<Heading> | undefined;
    for (let [low, high] = [1, top.seq - 1]; low <= high; ) {
      const middle = Math.floor((low + high) / 2);
      const found = await this.next(subject, middle);
      if (found) [last, low] = [found, found.seq + 1];
      else high = middle - 1;
    }
    return last;
  }

  /** The first value at or after a place. */
  async next(subject: string, seq: number): Promise<Stored<Heading> | undefined> {
    let slot = await this.nextSlot(subject, seq);
    while (slot && !slot.stored) slot = await this.nextSlot(subject, slot.seq + 1);
    return slot?.stored;
  }

  /** The first message at or after a place. The subject may be a wildcard. */
  nextSlot(subject: string, seq: number): Promise<Slot<Heading> | undefined> {
    return this.#slot({ seq, next_by_subj: this.#root + subject } as MsgRequest);
  }

  /** The value in a message of this stream that came some other way. */
  open(seq: number, subject: string, data: Uint8Array): Stored<Heading> | undefined {
    const opened = unseal<Heading & Sealed>(data, ({ nonce }) => typeof nonce === "string");
    if (!opened) return undefined;
    const { heading, body } = opened;
    const value = async <T>(): Promise<T> => {
      const pieces: Buffer[] = [];
      for (const at of heading.pieces ?? []) pieces.push(await this.#piece(at));
      return JSON.parse(Buffer.concat([body, ...pieces]).toString());
    };
    return { seq, subject: subject.slice(this.#root.length), heading, value };
  }

  /** The last word of each subject that is directly under `prefix`. */
  async list(prefix: string): Promise<string[]> {
    const start = `${this.#root}${prefix}.`;
    const { state } = await this.#nats.persist(async () => {
      const info = await this.#nats.manager.streams.info(this.#name, {
        subjects_filter: `${start}*`,
      });
      if (info.cluster && !info.cluster.leader) throw new Error("the stream has no leader");
      return info;
    });
    return Object.keys(state.subjects ?? {}).map((subject) => subject.slice(start.length));
  }

  async purge(subject: string): Promise<void> {
    for (const filter of [subject, subject + pieceSuffix].map((each) => this.#root + each))
      await this.#nats.persist(() => this.#nats.manager.streams.purge(this.#name, { filter }));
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

  async #slot(query: MsgRequest): Promise<Slot<Heading> | undefined> {
    const message = await this.#fetch(query);
    if (!message) return undefined;
    return { seq: message.seq, stored: this.open(message.seq, message.subject, message.data) };
  }

  async #piece(seq: number): Promise<Buffer> {
    const message = await this.#fetch({ seq });
    const piece = message && unseal(message.data, () => true);
    if (piece) return piece.body;
    throw new LogosError("bad_transcript", `Message ${seq} of the stream ${this.#name} is gone.`);
  }

  /** Only the stream's leader answers this, so it sees all that has been acknowledged. */
  #fetch(query: MsgRequest): ReturnType<Nats["manager"]["streams"]["getMessage"]> {
    return this.#nats.persist(() => this.#nats.manager.streams.getMessage(this.#name, query));
  }
}
