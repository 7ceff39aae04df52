import { setTimeout as sleep } from "node:timers/promises";

/** Long enough for a program's next prompt to find the process still there. */
const idleMs = 1000;
/** On a crowded machine, the request that it was woken for may be slow to follow. */
const firstRequestMs = 5000;
const longestLingerMs = 60_000;

/** Says when a session has had nothing to do for a while, and so needs no process. */
export class IdleTimer {
  readonly #lingering = new Set<Promise<unknown>>();
  #holds = 0;
  #waitMs = idleMs;
  #timer: NodeJS.Timeout | undefined;
  #onIdle: (() => void) | undefined;

  start(onIdle: () => void, expectsRequest: boolean): void {
    this.#onIdle = onIdle;
    this.#restart(expectsRequest ? firstRequestMs : this.#waitMs);
  }

  async busyDuring<T>(work: Promise<T>): Promise<T> {
    this.#holds += 1;
    this.#restart();
    try {
      return await work;
    } finally {
      this.#holds -= 1;
      this.#restart();
    }
  }

  /** From now on, it is idle as soon as nothing holds it. */
  skipDelay(): void {
    this.#waitMs = 0;
    this.#restart();
  }

  /** Holds for work that may never end. */
  linger(work: Promise<unknown>): void {
    const limited = Promise.race([work, sleep(longestLingerMs, undefined, { ref: false })]);
    this.#lingering.add(limited);
    void this.busyDuring(limited).finally(() => this.#lingering.delete(limited));
  }

  async lingered(limitMs: number): Promise<void> {
    await Promise.race([Promise.all(this.#lingering), sleep(limitMs, undefined, { ref: false })]);
  }

  #restart(waitMs = this.#waitMs): void {
    clearTimeout(this.#timer);
    if (this.#holds === 0) this.#timer = setTimeout(() => this.#onIdle?.(), waitMs);
  }
}
