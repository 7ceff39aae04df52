/** Runs asynchronous jobs one at a time, in the order given. A job that fails stops no later one. */
export class SerialQueue {
  #tail: Promise<unknown> = Promise.resolve();

  run<T>(job: () => Promise<T>): Promise<T> {
    const done = this.#tail.then(job);
    // The failure goes to the job's own caller, through `done`.
    this.#tail = done.catch(() => {});
    return done;
  }

  /** Resolves once the jobs that are queued now have ended. */
  async drained(): Promise<void> {
    await this.#tail;
  }
}
