import { Listeners } from "./listeners.ts";

/** A condition variable: it notifies listeners of a change, and lets a caller wait for a condition. */
export class ChangeSignal extends Listeners {
  /** How many times the signal has fired. A waiter compares counts to see that it missed a change. */
  count = 0;

  override fire(): void {
    this.count += 1;
    super.fire();
  }

  /**
   * Resolves once `test` returns true. It is run now and at each change, and an error that it
   * throws rejects the promise.
   */
  until(test: () => boolean, signal?: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const check = (): void => {
        try {
          signal?.throwIfAborted();
          if (!test()) return;
          resolve();
        } catch (error) {
          reject(error);
        }
        stop();
        signal?.removeEventListener("abort", check);
      };
      const stop = this.listen(check);
      signal?.addEventListener("abort", check);
      check();
    });
  }
}
