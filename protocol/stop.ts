import { setMaxListeners } from "node:events";
import type { Request } from "./bus.ts";
import { type ErrorCode, LogosError } from "./errors.ts";

/** The longest delay that a timer can hold: about 24 days. */
export const maxTimeoutMs = 2 ** 31 - 1;

export const timeoutRule = `"timeoutMs" must be a whole number from 1 to ${maxTimeoutMs}`;

export function isTimeout(ms: number): boolean {
  return Number.isInteger(ms) && ms >= 1 && ms <= maxTimeoutMs;
}

/** Ends a call at its deadline, or when its caller cancels it. */
export class Stop {
  readonly #controller = new AbortController();
  readonly #deadline: number | undefined;
  readonly #timer: NodeJS.Timeout | undefined;
  readonly #outer: AbortSignal | undefined;
  readonly #cancel: () => void;

  constructor({ name, timeoutMs }: Request, outer: AbortSignal | undefined) {
    const end = (code: ErrorCode, how: string) => (): void =>
      this.#controller.abort(new LogosError(code, `The call to ${name} ${how}.`));
    this.#outer = outer;
    this.#cancel = end("cancelled", "was cancelled");
    if (outer?.aborted) this.#cancel();
    // One signal may cover any number of calls, which Node would take for a leak.
    if (outer) setMaxListeners(0, outer);
    outer?.addEventListener("abort", this.#cancel);
    if (timeoutMs === undefined) return;
    this.#deadline = performance.now() + timeoutMs;
    this.#timer = setTimeout(end("timeout", `had no answer within ${timeoutMs} ms`), timeoutMs);
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  check(): void {
    this.signal.throwIfAborted();
  }

  remainingMs(): number | undefined {
    return this.#deadline && Math.max(1, Math.ceil(this.#deadline - performance.now()));
  }

  race<T>(work: Promise<T>): Promise<T> {
    return untilAborted(work, this.signal);
  }

  clear(): void {
    clearTimeout(this.#timer);
    this.#outer?.removeEventListener("abort", this.#cancel);
  }
}

/** Settles as `work` does, unless the signal aborts first. */
export function untilAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort);
    work.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}
