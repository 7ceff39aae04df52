// The observer's loop that exports traces. It takes sessions from the `Backlog`, reads their spans
// with `SpanReader`, and sends them to the collector, with a backoff after a failure.
import { setImmediate as nextTick, setTimeout as sleep } from "node:timers/promises";
import { backoffMs } from "../../protocol/async/backoff.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import { messageOf } from "../../protocol/errors.ts";
import { isWorker, sessionAddress } from "../../protocol/names.ts";
import type { Attachments, Transcript, Writer } from "../../store/stream/transcript.ts";
import { Backlog } from "./backlog.ts";
import type { Deliver } from "./collector.ts";
import type { ModelAddresses } from "./conventions.ts";
import { cursorKeyOf, type TracerCheckpoint } from "./positions.ts";
import type { TraceSettings } from "./settings.ts";
import type { EndedSpan } from "./span.ts";
import { type SpanBatch, SpanReader } from "./span-reader.ts";

export interface TracerDeps {
  bus: Bus;
  transcript: Transcript;
  /** The observer's writer. The cursors are attachments in its stream. */
  writer: Writer;
  settings: TraceSettings;
  models: ModelAddresses;
  saveCheckpoint(checkpoint: TracerCheckpoint): Promise<void>;
}

const maxBatchSpans = 512;
const maxBatchSessions = 256;
const firstBackoffMs = 1000;
const longestBackoffMs = 30_000;
/** How long a stop waits for the collector. This is within the supervisor's grace period. */
const lastDeliveryMs = 3000;

/**
 * Delivers the sessions' spans, a batch at a time. The transcripts are its queue: a cursor moves
 * only once the collector has answered, so neither a kill nor an outage loses a span.
 */
export class Tracer {
  readonly backlog: Backlog;
  /** Why spans are not being delivered. */
  trouble: string | undefined;
  readonly #deps: TracerDeps;
  readonly #since: number;
  readonly #reader: SpanReader;
  readonly #stopping = new AbortController();
  /** The sessions whose last read failed, and how many reads of each have failed in a row. */
  readonly #unreadable = new Map<string, { failures: number; retry: NodeJS.Timeout }>();
  #running: Promise<void> | undefined;
  #onTrouble = (): void => {};
  #closed = false;

  constructor(deps: TracerDeps, { since, sweepFrom, trouble }: TracerCheckpoint) {
    const { transcript, writer, models } = deps;
    this.#deps = deps;
    this.#since = since;
    this.#reader = new SpanReader(transcript, writer, { since, models });
    this.trouble = trouble;
    this.backlog = new Backlog(transcript, sweepFrom);
  }

  start(onTrouble: () => void): void {
    this.#onTrouble = onTrouble;
    this.#running = this.#run().catch((error) => this.#report(messageOf(error)));
  }

  async stop(): Promise<void> {
    const { bus, saveCheckpoint } = this.#deps;
    const workers = bus.table.nodes().filter(({ id }) => isWorker(id));
    for (const { id } of workers) this.backlog.noticeSessionsOf(id);
    this.#onTrouble = () => {};
    this.#stopping.abort();
    const late = await Promise.race([this.#running, sleep(lastDeliveryMs, true, { ref: false })]);
    if (late) this.#report(`a stop waits for at most ${lastDeliveryMs / 1000} s`);
    this.#closed = true;
    // A worker that is still running may write to any session.
    const alone = bus.connected && workers.length === 0;
    const [sweepFrom] = alone ? [...this.backlog.names(), ...this.#unreadable.keys()].sort() : [""];
    const trouble = sweepFrom === undefined ? undefined : this.trouble;
    await saveCheckpoint({ since: this.#since, sweepFrom, trouble });
  }

  /** Drops all that it holds of erased sessions, so that nothing of them is stored or printed later. */
  forget(isErased: (session: string) => boolean): void {
    this.backlog.forget(isErased);
    for (const [session, { retry }] of this.#unreadable) {
      if (!isErased(session)) continue;
      clearTimeout(retry);
      this.#unreadable.delete(session);
    }
  }

  async #run(): Promise<void> {
    const { backlog } = this;
    const { settings } = this.#deps;
    const { signal } = this.#stopping;
    const pause = (ms: number): Promise<void> => sleep(ms, undefined, { signal }).catch(() => {});
    // Yield so that this process reports ready before it loads the SDK, since the system waits for
    // that.
    await nextTick();
    const deliver = await (await import("./collector.ts")).openCollector(settings);
    for (let failures = 0; !this.#closed; ) {
      await backlog.changes.until(() => !backlog.empty, signal).catch(() => {});
      const last = signal.aborted;
      if (last && backlog.empty) return;
      try {
        const full = await this.#deliverBatch(deliver);
        failures = 0;
        if (!full) await pause(settings.delayMs);
      } catch (error) {
        this.#report(messageOf(error));
        if (last) return;
        failures += 1;
        await pause(backoffMs(failures, firstBackoffMs, longestBackoffMs));
      }
    }
  }

  /** Returns true if there was more than one batch could hold. */
  async #deliverBatch(deliver: Deliver): Promise<boolean> {
    const sessions = await this.backlog.take(maxBatchSessions);
    const spans: EndedSpan[] = [];
    const progress: Required<Attachments> = { attach: [], release: [] };
    const unfinished: string[] = [];
    for (const session of sessions) {
      const room = maxBatchSpans - spans.length;
      const batch = room > 0 ? await this.#read(session, room) : undefined;
      // The one that filled the batch goes behind those that it kept out.
      if (room <= 0 || batch?.more) unfinished.splice(-1, 0, session);
      spans.push(...(batch?.spans ?? []));
      progress.attach.push(...(batch?.progress.attach ?? []));
      progress.release.push(...(batch?.progress.release ?? []));
    }
    try {
      await deliver(spans);
      // A session may have been erased while the collector was answering.
      const kept = new Set(this.backlog.taken.map(cursorKeyOf));
      progress.attach = progress.attach.filter(([key]) => kept.has(key));
      const moved = progress.attach.length + progress.release.length > 0;
      if (moved && !this.#closed) await this.#deps.writer.append([], progress);
    } catch (error) {
      this.backlog.putBack(sessions);
      throw error;
    }
    this.backlog.putBack(unfinished);
    if (spans.length > 0 || this.backlog.empty) this.#report(undefined);
    return spans.length >= maxBatchSpans || sessions.length >= maxBatchSessions;
  }

  /**
   * Reads a session's spans. A failure is retried later, so that it does not block other sessions.
   */
  async #read(session: string, room: number): Promise<SpanBatch | undefined> {
    await nextTick();
    const { failures = 0, retry } = this.#unreadable.get(session) ?? {};
    clearTimeout(retry);
    try {
      const batch = await this.#reader.read(session, room);
      this.#unreadable.delete(session);
      return batch;
    } catch (error) {
      if (failures === 0)
        console.error(`The spans of session "${session}" cannot be read: ${messageOf(error)}`);
      const delayMs = backoffMs(failures + 1, firstBackoffMs, longestBackoffMs);
      const again = setTimeout(() => this.backlog.notice(sessionAddress(session)), delayMs).unref();
      this.#unreadable.set(session, { failures: failures + 1, retry: again });
      return undefined;
    }
  }

  #report(cause: string | undefined): void {
    // The rest of the URL may hold a secret.
    const { origin } = new URL(this.#deps.settings.url);
    const trouble =
      cause && `could not deliver its spans to ${origin} (${cause}), and will try again.`;
    if (trouble === this.trouble || this.#closed) return;
    this.trouble = trouble;
    console.error(`The observer ${trouble ?? "is delivering its spans again."}`);
    this.#onTrouble();
  }
}
