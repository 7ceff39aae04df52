import type { SessionBody } from "../../../store/session/entries.ts";
import type { ModelProgress } from "../../model/model.ts";
import type { SessionWriter } from "../session-writer.ts";

const textBatchMs = 50;

/** Records a reply's text as it streams, in batches, with no gap and no repeat. */
export class StreamRecorder {
  readonly #writer: SessionWriter;
  readonly #call: string;
  #received: { attempt: string; chars: number };
  #unwritten: SessionBody[] = [];
  #timer: NodeJS.Timeout | undefined;

  constructor(writer: SessionWriter, call: string) {
    this.#writer = writer;
    this.#call = call;
    this.#received = {
      ...(writer.state.calls.modelCalls.get(call)?.streamed ?? { attempt: "", chars: 0 }),
    };
  }

  record(progress: ModelProgress): void {
    const call = this.#call;
    if ("retry" in progress) {
      this.#unwritten.push({ type: "model.retry", call, ...progress.retry });
    } else {
      const { attempt, offset } = progress;
      if (attempt !== this.#received.attempt) this.#received = { attempt, chars: 0 };
      // If a piece was lost, later pieces are skipped. The `model.reply` entry has the whole text.
      const text =
        offset > this.#received.chars ? "" : progress.text.slice(this.#received.chars - offset);
      if (!text) return;
      this.#received.chars += text.length;
      const last = this.#unwritten.at(-1);
      if (last?.type === "model.text" && last.attempt === attempt) last.text += text;
      else this.#unwritten.push({ type: "model.text", call, attempt, text });
    }
    this.#timer ??= setTimeout(() => this.#flush(), textBatchMs);
  }

  /** Removes and returns the entries that have not yet been passed to the writer. */
  take(): SessionBody[] {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    return this.#unwritten.splice(0);
  }

  #flush(): void {
    const entries = this.take();
    this.#writer.post((batch) => {
      if (this.#writer.state.calls.open.has(this.#call))
        for (const entry of entries) batch.add(entry);
    });
  }
}
