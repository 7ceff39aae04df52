import type { LogosError } from "../errors.ts";

/**
 * A cheap `AbortController` for ending a call early. An `AbortSignal` costs as much as the rest of a
 * call, so `signal` creates one only when it is read.
 */
export class CancelToken {
  reason: LogosError | undefined;
  #controller: AbortController | undefined;
  #listeners: ((reason: LogosError) => void)[] | undefined;

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.reason) this.#controller.abort(this.reason);
    return this.#controller.signal;
  }

  abort(reason: LogosError): void {
    if (this.reason) return;
    this.reason = reason;
    this.#controller?.abort(reason);
    for (const listener of this.#listeners ?? []) listener(reason);
  }

  throwIfAborted(): void {
    if (this.reason) throw this.reason;
  }

  /** Calls `listener` when this token is aborted, or at once if it has been. */
  onAbort(listener: (reason: LogosError) => void): void {
    if (this.reason) listener(this.reason);
    this.#listeners ??= [];
    this.#listeners.push(listener);
  }

  /** Settles as `work` does, unless this token is aborted first. */
  race<T>(work: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.onAbort(reject);
      work.then(resolve, reject);
    });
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
