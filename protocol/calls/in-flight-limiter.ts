import type { CancelToken } from "../async/cancel-token.ts";
import { LogosError } from "../errors.ts";

/** A quarter of a connection's queue, so that no caller can fill one with calls or with replies. */
const maxInFlight = 256;
const maxWaiting = 100_000;

/**
 * A semaphore for the calls to one provider. Calls beyond the limit wait here in order, which is
 * back-pressure at the source.
 */
export class InFlightLimiter {
  readonly #provider: string;
  readonly #waiting = new Set<() => void>();
  #inFlight = 0;

  constructor(provider: string) {
    this.#provider = provider;
  }

  /**
   * Takes a slot and returns undefined if one is free. Otherwise returns a promise that resolves
   * with the slot taken.
   */
  acquire(token: CancelToken): Promise<void> | undefined {
    if (this.#inFlight >= maxInFlight) return this.#wait(token);
    this.#inFlight += 1;
    return undefined;
  }

  release(): void {
    if (this.#waiting.size === 0) return void this.#inFlight--;
    const [next] = this.#waiting;
    if (next && this.#waiting.delete(next)) next();
  }

  async #wait(token: CancelToken): Promise<void> {
    if (this.#waiting.size >= maxWaiting) {
      const message = `${maxWaiting} calls are already waiting for "${this.#provider}".`;
      throw new LogosError("too_large", message);
    }
    let admit = (): void => {};
    const admitted = new Promise<void>((resolve) => {
      admit = resolve;
    });
    this.#waiting.add(admit);
    try {
      await token.race(admitted);
    } catch (error) {
      // `release` may have handed this call a slot at the moment that it was cancelled.
      if (!this.#waiting.delete(admit)) this.release();
      throw error;
    }
  }
}
