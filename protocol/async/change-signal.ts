/** Tells any number of listeners that something has changed. */
export class Pulse {
  /** How many times it has fired, so that a waiter can tell that it missed one. */
  count = 0;
  readonly #listeners = new Set<() => void>();

  fire(): void {
    this.count += 1;
    for (const listener of [...this.#listeners]) listener();
  }

  /** Returns the function that stops listening. */
  listen(listener: () => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /** Resolves once `test` holds, which is tried now and at each change. Rejects if it throws. */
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
