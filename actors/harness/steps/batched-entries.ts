import type { SessionBody } from "../../../store/session/entries.ts";
import type { SessionWriter } from "../session-writer.ts";

const batchMs = 50;

/**
 * Commits the entries that a call gives while it runs. The first goes at once, since a user is waiting
 * for it, and later ones in batches. The last batch goes with the call's result.
 */
export class BatchedEntries {
  protected readonly call: string;
  protected readonly unwritten: SessionBody[] = [];
  readonly #writer: SessionWriter;
  #timer: NodeJS.Timeout | undefined;
  #flushedAt = -Infinity;

  constructor(writer: SessionWriter, call: string) {
    this.#writer = writer;
    this.call = call;
  }

  /** Removes and returns the entries that have not yet been passed to the writer. */
  take(): SessionBody[] {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    return this.unwritten.splice(0);
  }

  protected add(entry: SessionBody): void {
    this.unwritten.push(entry);
    const delayMs = Math.max(this.#flushedAt + batchMs - performance.now(), 0);
    this.#timer ??= setTimeout(() => this.#flush(), delayMs);
  }

  #flush(): void {
    const entries = this.take();
    this.#flushedAt = performance.now();
    this.#writer.post((batch) => {
      if (this.#writer.state.calls.open.has(this.call))
        for (const entry of entries) batch.add(entry);
    });
  }
}
