// Makes a plugin forget the sessions that were removed. The plugin reads the stream of removals when
// it starts, when one is announced or an announcement may have been lost, and before a new caller
// sees a session's or an owner's state. That last read keeps a new session from inheriting the state of one with
// the same id. It also carries out what retention and erasure ask of the plugin's stream.
import { setTimeout as sleep } from "node:timers/promises";
import { BoundedMap } from "../../../protocol/async/bounded-map.ts";
import { SerialQueue } from "../../../protocol/async/serial-queue.ts";
import type { Bus, Request } from "../../../protocol/bus/bus.ts";
import { originOf } from "../../../protocol/call-id.ts";
import { LogosError, messageOf } from "../../../protocol/errors.ts";
import { isWorker, removalTopic, systemNodes } from "../../../protocol/names.ts";
import type { Transcript } from "../../../store/stream/transcript.ts";
import type { ForgetOrder, ForgetResult } from "../../../store/system/forgetting.ts";
import {
  type RemovedSession,
  removalStream,
  removalsAfter,
} from "../../../store/system/removals.ts";
import type { Journal } from "../journal.ts";

const maxCheckedCallers = 1000;
/** How long an erasure waits for the cancelled calls of its sessions to end. */
const stopCallsMs = 10_000;

/** What the follower needs of the running plugin. */
interface RemovalListener {
  /** Stops the calls of removed sessions and erased owners, and resolves once those have ended. */
  stopCalls(removed: RemovedSession[]): Promise<void>;
  isStopping(): boolean;
}

export class RemovalFollower {
  readonly #journal: Journal;
  readonly #transcript: Transcript;
  #listener: RemovalListener | undefined;
  readonly #queue = new SerialQueue();
  /** The read that is queued and has not begun. Every request that comes meanwhile shares it. */
  #next: Promise<void> | undefined;
  /** The read that each session's first call made, by the session's unique id. */
  readonly #checked = new BoundedMap<string, Promise<void>>(maxCheckedCallers);
  readonly #orders = new SerialQueue();
  #openOrders = 0;

  constructor(journal: Journal, transcript: Transcript) {
    this.#journal = journal;
    this.#transcript = transcript;
  }

  /** Applies the removals that were made while the plugin had no process. */
  async open(): Promise<void> {
    const journal = this.#journal;
    if (!journal.state.isEmpty) return this.#applyRemovalsOrLog();
    // A plugin that keeps nothing has nothing to forget, however many removals there have been.
    const last = await this.#transcript.last(removalStream).catch(logFailure);
    journal.removalsRead = last?.seq ?? journal.removalsRead;
  }

  /**
   * Reads the removals at each announcement. Call this before the plugin registers. The router then
   * has the subscription before `watchSupervisor` first reads, and no removal can fall between the
   * two.
   */
  subscribe(bus: Bus, listener: RemovalListener): void {
    this.#listener = listener;
    bus.subscribe(removalTopic, () => this.#readUnlessStopping());
  }

  /**
   * Reads the removals whenever this plugin and the supervisor are both back on the bus, because an
   * announcement is lost while either is away.
   */
  watchSupervisor(bus: Bus): void {
    let supervisor: unknown;
    const checkSupervisor = (): void => {
      const before = supervisor;
      supervisor = bus.connected && bus.table.node(systemNodes.supervisor);
      if (supervisor && supervisor !== before && !this.#journal.state.isEmpty)
        this.#readUnlessStopping();
    };
    bus.changes.listen(checkSupervisor);
    checkSupervisor();
  }

  /**
   * Resolves once this call cannot see the state of a removed session with the same id. One read is
   * enough for all of a session's own calls, since a later session has another unique id.
   */
  beforeCall({ id, from }: Request): Promise<void> {
    const { caller } = originOf(id);
    const checked = this.#checked.get(caller);
    if (checked) return checked;
    const reading = this.#applyRemovals();
    if (!isWorker(from)) return reading;
    this.#checked.set(caller, reading);
    reading.catch(() => this.#checked.delete(caller));
    return reading;
  }

  /** Whether `forget` is at work, during which the plugin must not be stopped for being idle. */
  get isForgetting(): boolean {
    return this.#openOrders > 0;
  }

  /** Applies every removal, and then shortens the stream and erases sessions from it, as ordered. */
  async forget({ before, force, erase }: ForgetOrder): Promise<ForgetResult> {
    this.#openOrders += 1;
    try {
      return await this.#orders.run(async () => {
        await this.#applyRemovals();
        const { entries = 0 } =
          before === undefined ? {} : await this.#journal.shorten({ before, force });
        // Only retention gives `before`. It erases long after the removal, and must take no newer state.
        const keepsStates = before !== undefined;
        return { entries, unreached: erase?.length ? await this.#erase(erase, keepsStates) : [] };
      });
    } catch (error) {
      // The stream may have been closed meanwhile. This code makes the caller ask the next process.
      if (this.#listener?.isStopping()) throw new LogosError("stopping", "The plugin is stopping.");
      throw error;
    } finally {
      this.#openOrders -= 1;
    }
  }

  async #erase(
    sessions: RemovedSession[],
    keepsStates: boolean,
  ): Promise<ForgetResult["unreached"]> {
    const journal = this.#journal;
    const callers = sessions.flatMap(({ ids }) => ids);
    const stopped = this.#listener?.stopCalls(sessions);
    if (stopped && (await Promise.race([stopped, sleep(stopCallsMs, true, { ref: false })])))
      throw new LogosError("timeout", "A call of the session was cancelled, and is still running.");
    await journal.forget({ sessions: [], callers }, journal.removalsRead);
    return (await journal.erase(sessions, { keepsStates })).unreached;
  }

  /** Resolves once every removal that was recorded before this call has been applied. */
  #applyRemovals(): Promise<void> {
    this.#next ??= this.#queue.run(async () => {
      this.#next = undefined;
      const pages = removalsAfter(this.#transcript, this.#journal.removalsRead);
      for await (const { sessions, upTo } of pages) {
        const callers = sessions.flatMap(({ ids }) => ids);
        const stopped = this.#listener?.stopCalls(sessions) ?? Promise.resolve();
        await this.#journal.forget({ sessions: sessions.map(({ name }) => name), callers }, upTo);
        // A running call records its outcome later. Nobody will ask for it, so it is forgotten too.
        stopped.then(() => this.#journal.forget({ sessions: [], callers }, upTo)).catch(logFailure);
      }
    });
    return this.#next;
  }

  #readUnlessStopping(): void {
    if (!this.#listener?.isStopping()) void this.#applyRemovalsOrLog();
  }

  /** Reads without failing, for when no call is waiting. The next read applies whatever this one misses. */
  #applyRemovalsOrLog(): Promise<void> {
    return this.#applyRemovals().catch(logFailure);
  }
}

function logFailure(error: unknown): undefined {
  console.error(`It could not check which sessions were removed: ${messageOf(error)}`);
}
