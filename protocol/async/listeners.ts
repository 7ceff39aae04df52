/** The subscribers to one kind of event. Each is called in the order in which it subscribed. */
export class Listeners<Args extends unknown[] = []> {
  readonly #listeners = new Set<(...args: Args) => void>();

  /** Returns the function that unsubscribes. */
  listen(listener: (...args: Args) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  fire(...args: Args): void {
    for (const listener of [...this.#listeners]) listener(...args);
  }
}
