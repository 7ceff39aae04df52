import { setTimeout as sleep } from "node:timers/promises";

/** The wait before an idle harness exits. A program's next prompt usually comes within it. */
const idleMs = 1000;
/** The wait for the first request, which on a busy machine can come well after the process starts. */
const firstRequestMs = 5000;
const longestLingerMs = 60_000;

/** Calls `onIdle` once a session has had nothing to do for a while, so that its harness can exit. */
export class IdleTimer {
  readonly #lingering = new Set<Promise<unknown>>();
  #busyCount = 0;
  #waitMs = idleMs;
  #timer: NodeJS.Timeout | undefined;
  #onIdle: (() => void) | undefined;

  start(onIdle: () => void, expectsRequest: boolean): void {
    this.#onIdle = onIdle;
    this.#restart(expectsRequest ? firstRequestMs : this.#waitMs);
  }

  async busyDuring<T>(work: Promise<T>): Promise<T> {
    this.#busyCount += 1;
    this.#restart();
    try {
      return await work;
    } finally {
      this.#busyCount -= 1;
      this.#restart();
    }
  }

  /** From now on, calls `onIdle` as soon as no work is running. */
  skipDelay(): void {
    this.#waitMs = 0;
    this.#restart();
  }

  /** Counts as busy during work that may never end, for at most `longestLingerMs`. */
  linger(work: Promise<unknown>): void {
    const limited = Promise.race([work, sleep(longestLingerMs, undefined, { ref: false })]);
    this.#lingering.add(limited);
    void this.busyDuring(limited).finally(() => this.#lingering.delete(limited));
  }

  /** Waits for the work that was passed to `linger`, for at most `limitMs`. */
  async waitForLingering(limitMs: number): Promise<void> {
    await Promise.race([Promise.all(this.#lingering), sleep(limitMs, undefined, { ref: false })]);
  }

  #restart(waitMs = this.#waitMs): void {
    clearTimeout(this.#timer);
    if (this.#busyCount === 0) this.#timer = setTimeout(() => this.#onIdle?.(), waitMs);
  }
}
