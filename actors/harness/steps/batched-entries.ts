import type { SessionBody } from "../../../store/session/entries.ts";
import type { SessionWriter } from "../session-writer.ts";

const batchMs = 50;

/** Commits in batches the entries that a call gives while it runs. The last batch goes with its result. */
export class BatchedEntries {
  protected readonly call: string;
  protected readonly unwritten: SessionBody[] = [];
  readonly #writer: SessionWriter;
  #timer: NodeJS.Timeout | undefined;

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
    this.#timer ??= setTimeout(() => this.#flush(), batchMs);
  }

  #flush(): void {
    const entries = this.take();
    this.#writer.post((batch) => {
      if (this.#writer.state.calls.open.has(this.call))
        for (const entry of entries) batch.add(entry);
    });
  }
}
