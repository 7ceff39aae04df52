import { LogosError } from "../protocol/errors.ts";
import type { Json } from "../protocol/json.ts";
import {
  applyTo,
  attachedIn,
  type Batch,
  commitsBetween,
  type Heading,
  indexedAt,
  type Log,
  subjectOf,
} from "./jetstream-batch.ts";
import {
  type Attachments,
  type Body,
  type Entry,
  headerOf,
  type Stream,
  stamp,
  takenOver,
  type Writer,
} from "./transcript.ts";

const leastCommitsPerIndex = 64;

/** It is fenced by JetStream: each commit names the place of the one that it must follow. */
export class JetStreamWriter implements Writer {
  readonly epoch: number;
  readonly #log: Log;
  readonly #stream: Stream;
  readonly #index = new Map<string, number>();
  #last: { place: number; end: number; indexed: number | undefined };
  #sinceIndex = 0;
  #queue: Promise<unknown> = Promise.resolve();

  private constructor(log: Log, stream: Stream, place: number, heading: Heading) {
    this.epoch = heading.epoch;
    this.#log = log;
    this.#stream = stream;
    this.#last = { place, end: heading.end, indexed: heading.indexed };
  }

  static async claim(log: Log, stream: Stream): Promise<JetStreamWriter> {
    const subject = subjectOf(stream);
    for (;;) {
      const last = await log.last(subject);
      const { epoch = 0, end: start = 0 } = last?.heading ?? {};
      const entries = last ? [] : stamp([headerOf(stream)], 0, 1);
      const [previous, indexed] = [last?.seq ?? 0, last && indexedAt(last)];
      const heading = { epoch: epoch + 1, start, end: start + entries.length, previous, indexed };
      const place = await log.put(subject, heading, { entries }, previous);
      if (place === undefined) continue;
      const writer = new JetStreamWriter(log, stream, place, heading);
      if (!last || !indexed) return writer;
      for await (const commit of commitsBetween(log, await log.next(subject, indexed), last)) {
        applyTo(writer.#index, await commit.value(), commit.seq);
        writer.#sinceIndex += 1;
      }
      return writer;
    }
  }

  append<B extends Body>(bodies: B[], attachments: Attachments = {}): Promise<Entry<B>[]> {
    // The caller may change what it gave before its turn comes.
    const given: { bodies: B[] } & Attachments = JSON.parse(
      JSON.stringify({ bodies, ...attachments }),
    );
    const done = this.#queue.then(() => this.#commit(given));
    this.#queue = done.catch(() => {});
    return done;
  }

  async attachment(key: string): Promise<Json | undefined> {
    await this.#queue;
    const place = this.#index.get(key);
    if (place === undefined) return undefined;
    const commit = await this.#log.next(subjectOf(this.#stream), place);
    if (commit?.seq === place) return attachedIn(await commit.value(), key);
    throw new LogosError("fenced", "The stream was removed.");
  }

  async close(): Promise<void> {
    await this.#queue;
  }

  async #commit<B extends Body>({
    bodies,
    ...attachments
  }: { bodies: B[] } & Attachments): Promise<Entry<B>[]> {
    const { epoch } = this;
    const { place: previous, end: start, indexed } = this.#last;
    const entries = stamp(bodies, start, epoch);
    // Spaced by its own size, so that it neither fills the stream nor is far behind the next writer.
    const due =
      indexed === undefined
        ? !!attachments.attach?.length
        : this.#sinceIndex >= Math.max(leastCommitsPerIndex, this.#index.size);
    const batch: Batch = { entries, ...attachments, ...(due && { index: [...this.#index] }) };
    const end = start + entries.length;
    const heading = { epoch, start, end, previous, indexed: due ? 0 : indexed };
    const place = await this.#log.put(subjectOf(this.#stream), heading, batch, previous);
    if (place === undefined) throw takenOver(this.#stream);
    applyTo(this.#index, batch, place);
    this.#last = { place, end, indexed: due ? place : indexed };
    this.#sinceIndex = due ? 0 : this.#sinceIndex + 1;
    return entries;
  }
}
