import type { MsgRequest, PubAck, StreamConfig } from "@nats-io/jetstream";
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

/** `pieces` are the places of the messages that hold a value which is too large for one. */
type Sealed = { nonce: string; pieces?: number[] };

const format = "Logos, format 1";
const pieceSuffix = ".piece";

/** One JetStream stream, of JSON values of any size. Each is committed by one message. */
export class Shelf<Heading extends object> {
  readonly #nats: Nats;
  readonly #name: string;
  readonly #root: string;

  constructor(nats: Nats, part: string) {
    this.#nats = nats;
    this.#name = nats.nameOf(part);
    this.#root = nats.subject(`${part}.`);
  }

  /** Makes the stream, unless it is there. */
  async prepare(own: Partial<StreamConfig> = {}): Promise<void> {
    const { manager, replicas, settings } = this.#nats;
    const name = this.#name;
    const { config } = await this.#nats.persist(() =>
      manager.streams.info(name).catch((error) => {
        if (apiCode(error) !== streamNotFound) throw error;
        const fixed = { description: format, num_replicas: replicas, deny_delete: true };
        return manager.streams.add({ name, subjects: [`${this.#root}>`], ...fixed, ...own });
      }),
    );
    if (config.description === format) return;
    const found = `The stream ${name} on ${describeNats(settings)} is ${JSON.stringify(config.description ?? "")}`;
    throw new LogosError("bad_transcript", `${found}, and not "${format}". Upgrade Logos.`);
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
    const expect = after === undefined ? {} : { lastSubjectSequence: after };
    // On a replicated stream, NATS 2.9 lets every message in flight pass the same expectation
    // (nats-server issue 4320). It keeps only the first of an id, so a place has one successor.
    const options = { expect, ...(after && { msgID: `after ${after}` }) };
    const send = (): Promise<PubAck> => nats.jetstream.publish(this.#root + subject, data, options);
    return nats.persist(async () => {
      if (after === undefined) return (await send()).seq;
      try {
        const { seq, duplicate } = await send();
        if (!duplicate) return seq;
      } catch (error) {
        if (apiCode(error) !== wrongLastSequence) throw error;
      }
      // An attempt whose answer was lost may be what is in the way.
      const next = await this.next(subject, after + 1);
      if (next) return (next.heading as Sealed).nonce === sealed.nonce ? next.seq : undefined;
      if (after > 0 && !(await this.last(subject))) return undefined;
      throw new Error("its new leader has yet to catch up");
    });
  }

  last(subject: string): Promise<Stored<Heading> | undefined> {
    return this.#get({ last_by_subj: this.#root + subject });
  }

  /** The first at or after a place. The subject may be a wildcard. */
  next(subject: string, seq: number): Promise<Stored<Heading> | undefined> {
    return this.#get({ seq, next_by_subj: this.#root + subject } as MsgRequest);
  }

  /** A message of this stream that came some other way. */
  open(seq: number, subject: string, data: Uint8Array): Stored<Heading> {
    const { heading, body } = unseal<Heading & Sealed>(data);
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

  async #get(query: MsgRequest): Promise<Stored<Heading> | undefined> {
    const message = await this.#fetch(query);
    return message ? this.open(message.seq, message.subject, message.data) : undefined;
  }

  async #piece(seq: number): Promise<Buffer> {
    const message = await this.#fetch({ seq });
    if (message) return unseal(message.data).body;
    throw new LogosError("bad_transcript", `Message ${seq} of the stream ${this.#name} is gone.`);
  }

  /** Only the stream's leader answers this, so it sees all that has been acknowledged. */
  #fetch(query: MsgRequest): ReturnType<Nats["manager"]["streams"]["getMessage"]> {
    return this.#nats.persist(() => this.#nats.manager.streams.getMessage(this.#name, query));
  }
}
