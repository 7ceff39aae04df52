import type { CancelToken } from "../async/cancel-token.ts";
import { LogosError } from "../errors.ts";

/** A quarter of a connection's queue, so that no caller can fill one with calls or with replies. */
const maxInFlight = 256;
const maxWaiting = 100_000;

/** Back-pressure at the source: calls to one provider beyond a limit wait here, in order. */
export class InFlightLimiter {
  readonly #provider: string;
  readonly #waiting = new Set<() => void>();
  #inFlight = 0;

  constructor(provider: string) {
    this.#provider = provider;
  }

  /** Takes a place if there is one, and otherwise gives a promise of one. */
  acquire(stop: CancelToken): Promise<void> | undefined {
    if (this.#inFlight >= maxInFlight) return this.#wait(stop);
    this.#inFlight += 1;
    return undefined;
  }

  release(): void {
    if (this.#waiting.size === 0) return void this.#inFlight--;
    const [next] = this.#waiting;
    if (next && this.#waiting.delete(next)) next();
  }

  async #wait(stop: CancelToken): Promise<void> {
    if (this.#waiting.size >= maxWaiting) {
      const why = `${maxWaiting} calls are already waiting for "${this.#provider}".`;
      throw new LogosError("too_large", why);
    }
    let admit = (): void => {};
    const admitted = new Promise<void>((resolve) => {
      admit = resolve;
    });
    this.#waiting.add(admit);
    try {
      await stop.race(admitted);
    } catch (error) {
      // It may have been handed a place in the same moment.
      if (!this.#waiting.delete(admit)) this.release();
      throw error;
    }
  }
}
