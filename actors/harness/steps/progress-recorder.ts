import type { Json } from "../../../protocol/json.ts";
import { BatchedEntries } from "./batched-entries.ts";

/** Reports beyond the first `reportsAtWill` are recorded at most once in `laterIntervalMs`. */
const reportsAtWill = 100;
const laterIntervalMs = 1000;
const maxReportChars = 16 * 1024;

/** Records the progress that a tool reports during one call. */
export class ProgressRecorder extends BatchedEntries {
  #count = 0;
  #lastAt = 0;

  record(data: Json): void {
    const now = performance.now();
    if (this.#count >= reportsAtWill && now - this.#lastAt < laterIntervalMs) return;
    if (JSON.stringify(data).length > maxReportChars) return;
    [this.#count, this.#lastAt] = [this.#count + 1, now];
    this.add({ type: "tool.progress", call: this.call, data });
  }
}
