// The observer's loop that exports a feed. It takes sources from the `Backlog`, has the feed read
// and send their items, and backs off after a failure.
import { setImmediate as nextTick, setTimeout as sleep } from "node:timers/promises";
import { backoffMs } from "../../protocol/async/backoff.ts";
import { messageOf } from "../../protocol/errors.ts";
import { isWorker } from "../../protocol/names.ts";
import type { Attachments } from "../../store/stream/transcript.ts";
import { Backlog } from "./backlog.ts";
import type { Deliver, ExportDeps, Feed, FeedName, Reading } from "./feed.ts";
import { cursorKeyOf, type ExportCheckpoint } from "./positions.ts";

export interface ExporterDeps<Item> extends ExportDeps {
  name: FeedName;
  feed: Feed<Item>;
  saveCheckpoint(checkpoint: ExportCheckpoint): Promise<void>;
}

const firstBackoffMs = 1000;
const longestBackoffMs = 30_000;
const pollMs = 1000;
/** How long a stop waits for the receiver. This is within the supervisor's grace period. */
const lastDeliveryMs = 3000;

/** A source that is tried again by itself, so that it does not hold up the others. */
type Deferral = { failures: number; retry: NodeJS.Timeout; refusal?: string; isDue?: boolean };

/**
 * Delivers a feed's items, a batch at a time. The transcripts are its queue: a cursor moves only
 * once the receiver has answered, so neither a kill nor an outage loses an item.
 */
export class Exporter<Item> {
  readonly backlog: Backlog;
  /** Why items are not being delivered. */
  trouble: string | undefined;
  readonly #deps: ExporterDeps<Item>;
  readonly #since: number;
  readonly #stopping = new AbortController();
  /** The sources that could not be read, or whose items were refused. */
  readonly #deferred = new Map<string, Deferral>();
  #poll: NodeJS.Timeout | undefined;
  #running: Promise<void> | undefined;
  #onTrouble = (): void => {};
  #closed = false;

  constructor(deps: ExporterDeps<Item>, { since, sweepFrom, trouble }: ExportCheckpoint) {
    this.#deps = deps;
    this.#since = since;
    this.trouble = trouble;
    this.backlog = new Backlog(deps.transcript, sweepFrom);
  }

  start(onTrouble: () => void): void {
    const { polled } = this.#deps.feed;
    this.#onTrouble = onTrouble;
    if (polled) this.#poll = setInterval(() => this.backlog.add(polled), pollMs).unref();
    this.#running = this.#run().catch((error) => this.#report(messageOf(error)));
  }

  async stop(): Promise<void> {
    const { bus, feed, saveCheckpoint } = this.#deps;
    const workers = bus.table.nodes().filter(({ id }) => isWorker(id));
    for (const { id } of workers) this.backlog.noticeSessionsOf(id);
    clearInterval(this.#poll);
    for (const [source, { refusal }] of this.#deferred) if (refusal) this.#retry(source);
    if (feed.polled) this.backlog.add(feed.polled);
    this.#onTrouble = () => {};
    this.#stopping.abort();
    const late = await Promise.race([this.#running, sleep(lastDeliveryMs, true, { ref: false })]);
    if (late) this.#report(`a stop waits for at most ${lastDeliveryMs / 1000} s`);
    this.#closed = true;
    // A worker that is still running may write to any session.
    const alone = bus.connected && workers.length === 0;
    const [sweepFrom] = alone ? [...this.backlog.names(), ...this.#deferred.keys()].sort() : [""];
    const trouble = sweepFrom === undefined ? undefined : this.trouble;
    await saveCheckpoint({ since: this.#since, sweepFrom, trouble });
  }

  /** Drops all that it holds of erased sessions, so that nothing of them is stored or printed later. */
  forget(isErased: (session: string) => boolean): void {
    this.backlog.forget(isErased);
    for (const source of this.#deferred.keys()) if (isErased(source)) this.#endDeferral(source);
  }

  async #run(): Promise<void> {
    const { backlog } = this;
    const { feed } = this.#deps;
    const { signal } = this.#stopping;
    const pause = (ms: number): Promise<void> => sleep(ms, undefined, { signal }).catch(() => {});
    // Yield so that this process reports ready before the feed loads its libraries, since the system
    // waits for that.
    await nextTick();
    const deliver = await feed.connect();
    for (let failures = 0; !this.#closed; ) {
      await backlog.changes.until(() => !backlog.empty, signal).catch(() => {});
      const last = signal.aborted;
      if (last && backlog.empty) return;
      try {
        const full = await this.#deliverBatch(deliver);
        failures = 0;
        if (!full) await pause(feed.delayMs);
      } catch (error) {
        this.#report(messageOf(error));
        if (last) return;
        failures += 1;
        await pause(backoffMs(failures, firstBackoffMs, longestBackoffMs));
      }
    }
  }

  /** Returns true if there was more than one batch could hold. Throws if the receiver is down. */
  async #deliverBatch(deliver: Deliver<Item>): Promise<boolean> {
    const { maxItems, maxSources } = this.#deps.feed;
    const sources = await this.backlog.take(maxSources);
    const readings: (Reading<Item> & { source: string })[] = [];
    const unfinished: string[] = [];
    let room = maxItems;
    for (const source of sources) {
      const reading = room > 0 ? await this.#read(source, room) : undefined;
      // The one that filled the batch goes behind those that it kept out.
      if (room <= 0 || reading?.more) unfinished.splice(-1, 0, source);
      if (reading) readings.push({ ...reading, source });
      room -= reading?.items.length ?? 0;
    }
    const sending = readings.filter(({ items }) => items.length > 0);
    const refusals = new Map<string, string>();
    await Promise.all(
      deliver(sending.map(({ items }) => items)).map((sent, nth) =>
        sent.catch((error) => refusals.set(sending[nth]?.source ?? "", messageOf(error))),
      ),
    );
    // If the receiver takes nothing, not even of several sources that it had never refused, everything backs off.
    const newlyRefused = [...refusals.keys()].filter((source) => !this.#deferred.has(source));
    const isDown = refusals.size === sending.length && newlyRefused.length > 1;
    const done = readings.filter(({ source }) => !refusals.has(source));
    try {
      if (isDown) throw new Error([...refusals.values()][0]);
      await this.#saveProgress(done);
    } catch (error) {
      this.backlog.putBack(sources);
      throw error;
    }
    for (const { source } of done) this.#endDeferral(source);
    for (const [source, refusal] of refusals)
      if (this.backlog.taken.includes(source)) this.#defer(source, refusal);
    this.backlog.putBack(unfinished.filter((source) => !refusals.has(source)));
    if (sending.length > 0 || this.backlog.empty)
      this.#report([...this.#deferred.values()].find(({ refusal }) => refusal)?.refusal);
    return room <= 0 || sources.length >= maxSources;
  }

  async #saveProgress(readings: Reading<Item>[]): Promise<void> {
    const { name, writer } = this.#deps;
    // A session may have been erased while the receiver was answering.
    const kept = new Set(this.backlog.taken.map((source) => cursorKeyOf(name, source)));
    const progress: Required<Attachments> = {
      attach: readings
        .flatMap((each) => each.progress.attach ?? [])
        .filter(([key]) => kept.has(key)),
      release: readings.flatMap((each) => each.progress.release ?? []),
    };
    const moved = progress.attach.length + progress.release.length > 0;
    if (moved && !this.#closed) await writer.append([], progress);
  }

  async #read(source: string, room: number): Promise<Reading<Item> | undefined> {
    const { feed } = this.#deps;
    const deferral = this.#deferred.get(source);
    // A session that goes on growing must not shorten its backoff.
    if (deferral?.refusal && !deferral.isDue) return undefined;
    await nextTick();
    try {
      return await feed.read(source, room);
    } catch (error) {
      if (!deferral)
        console.error(
          `The ${feed.noun} of session "${source}" cannot be read: ${messageOf(error)}`,
        );
      this.#defer(source);
      return undefined;
    }
  }

  #defer(source: string, refusal?: string): void {
    const failures = (this.#deferred.get(source)?.failures ?? 0) + 1;
    this.#endDeferral(source);
    const delayMs = backoffMs(failures, firstBackoffMs, longestBackoffMs);
    const retry = setTimeout(() => this.#retry(source), delayMs).unref();
    this.#deferred.set(source, { failures, retry, refusal });
  }

  #retry(source: string): void {
    const deferral = this.#deferred.get(source);
    if (deferral) deferral.isDue = true;
    this.backlog.add(source);
  }

  #endDeferral(source: string): void {
    clearTimeout(this.#deferred.get(source)?.retry);
    this.#deferred.delete(source);
  }

  #report(cause: string | undefined): void {
    const { noun, url } = this.#deps.feed;
    // The rest of the URL may hold a secret.
    const { origin } = new URL(url);
    const trouble =
      cause && `could not deliver its ${noun} to ${origin} (${cause}), and will try again.`;
    if (trouble === this.trouble || this.#closed) return;
    this.trouble = trouble;
    console.error(`The observer ${trouble ?? `is delivering its ${noun} again.`}`);
    this.#onTrouble();
  }
}
