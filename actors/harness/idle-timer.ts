import { setTimeout as sleep } from "node:timers/promises";

/** The wait before an idle harness ends. A program's next prompt usually comes within it. */
export const idleMs = 1000;
/** The wait for the first request, which on a busy machine can come well after the harness starts. */
const firstRequestMs = 5000;
const longestLingerMs = 60_000;

/** Calls `onIdle` once a session has had nothing to do for a while, so that its harness can end. */
export class IdleTimer {
  readonly #onIdle: () => void;
  readonly #isUrgent: () => boolean;
  readonly #lingering = new Set<Promise<unknown>>();
  #busyCount = 0;
  #expectsRequest: boolean;
  #isStopped = false;
  #timer: NodeJS.Timeout | undefined;

  /** While `isUrgent` returns true, there is no wait. Call `restart` when its answer changes. */
  constructor(onIdle: () => void, isUrgent: () => boolean, expectsRequest: boolean) {
    this.#onIdle = onIdle;
    this.#isUrgent = isUrgent;
    this.#expectsRequest = expectsRequest;
  }

  async busyDuring<T>(work: Promise<T>): Promise<T> {
    this.#expectsRequest = false;
    this.#busyCount += 1;
    clearTimeout(this.#timer);
    try {
      return await work;
    } finally {
      this.#busyCount -= 1;
      this.restart();
    }
  }

  /** Counts as busy during work that may never end, for at most `longestLingerMs`. */
  linger(work: Promise<unknown>): void {
    const limited = Promise.race([work, sleep(longestLingerMs, undefined, { ref: false })]);
    this.#lingering.add(limited);
    void this.busyDuring(limited).finally(() => this.#lingering.delete(limited));
  }

  /** Waits for the work that was passed to `linger`, for at most `limitMs`. */
  async waitForLingering(limitMs: number): Promise<void> {
    if (this.#lingering.size === 0) return;
    await Promise.race([Promise.all(this.#lingering), sleep(limitMs, undefined, { ref: false })]);
  }

  /** Begins the wait again, unless there is work. The wait for a first request is never cut short. */
  restart(): void {
    if (this.#busyCount > 0 || this.#isStopped || (this.#expectsRequest && this.#timer)) return;
    clearTimeout(this.#timer);
    const waitMs = this.#expectsRequest ? firstRequestMs : this.#isUrgent() ? 0 : idleMs;
    this.#timer = setTimeout(this.#onIdle, waitMs);
  }

  stop(): void {
    this.#isStopped = true;
    clearTimeout(this.#timer);
  }
}
