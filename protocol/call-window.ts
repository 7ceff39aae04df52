import { LogosError } from "./errors.ts";
import { untilAborted } from "./stop.ts";

/** A quarter of a connection's queue, so that no caller can fill one with calls or with replies. */
const maxInFlight = 256;
const maxWaiting = 100_000;

/** Back-pressure at the source: calls to one provider beyond a limit wait here, in order. */
export class CallWindow {
  readonly #lines = new Map<string, { inFlight: number; waiting: Set<() => void> }>();

  /** Resolves to the function that gives the place up. */
  async enter(provider: string, depth: number, signal: AbortSignal): Promise<() => void> {
    // A line for each depth, or calls could hold every place that their own nested calls need.
    const line = `${depth} ${provider}`;
    const own = this.#lines.get(line) ?? { inFlight: 0, waiting: new Set() };
    this.#lines.set(line, own);
    const leave = (): void => {
      const [next] = own.waiting;
      if (next && own.waiting.delete(next)) next();
      else if (--own.inFlight === 0) this.#lines.delete(line);
    };
    if (own.inFlight < maxInFlight) {
      own.inFlight += 1;
      return leave;
    }
    if (own.waiting.size >= maxWaiting) {
      throw new LogosError(
        "too_large",
        `${maxWaiting} calls are already waiting for "${provider}".`,
      );
    }
    let admit = (): void => {};
    const admitted = new Promise<void>((resolve) => {
      admit = resolve;
    });
    own.waiting.add(admit);
    try {
      await untilAborted(admitted, signal);
      return leave;
    } catch (error) {
      // It may have been handed a place in the same moment.
      if (!own.waiting.delete(admit)) leave();
      throw error;
    }
  }
}
