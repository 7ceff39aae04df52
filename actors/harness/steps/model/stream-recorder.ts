import type { Streamed } from "../../../../store/session/calls/calls.ts";
import type { ModelProgress } from "../../../model/model.ts";
import type { SessionWriter } from "../../session-writer.ts";
import { BatchedEntries } from "../batched-entries.ts";

const nothing: Streamed = { attempt: "", chars: 0 };

/** Records a reply's text and its reasoning as they stream, with no gap and no repeat. */
export class StreamRecorder extends BatchedEntries {
  readonly #received: Record<"model.text" | "model.reasoning", Streamed>;

  constructor(writer: SessionWriter, call: string) {
    super(writer, call);
    const { streamed = nothing, reasoned = nothing } =
      writer.state.calls.modelCalls.get(call) ?? {};
    this.#received = { "model.text": streamed, "model.reasoning": reasoned };
  }

  record(progress: ModelProgress): void {
    const { call } = this;
    if ("retry" in progress) {
      this.add({ type: "model.retry", call, ...progress.retry });
      return;
    }
    const { attempt, offset, reasoning } = progress;
    const type = reasoning ? "model.reasoning" : "model.text";
    const chars = attempt === this.#received[type].attempt ? this.#received[type].chars : 0;
    // If a piece was lost, later pieces are skipped. The `model.reply` entry has the whole text.
    const text = offset > chars ? "" : progress.text.slice(chars - offset);
    if (!text) return;
    this.#received[type] = { attempt, chars: chars + text.length };
    const last = this.unwritten.at(-1);
    if (last?.type === type && last.attempt === attempt) last.text += text;
    else this.add({ type, call, attempt, text });
  }
}
