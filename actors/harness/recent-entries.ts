// The last entries that a harness has committed, as JSON. `SessionWriter` adds to them, and each model
// call takes them along, so that the model node need not read the transcript. If some are dropped
// here, the model node finds a gap, and reads.
import type { SessionState } from "../../store/session/state.ts";
import { type Entry, headerOf } from "../../store/stream/transcript.ts";

/** How much is kept from one commit to the next, and how much one call may take along. */
const maxKeptChars = 64 * 1024;
const maxSentChars = 1024 * 1024;

export class RecentEntries {
  #texts: string[] = [];
  #chars = 0;
  /** The position of the newest entry. */
  #position: number;

  constructor({ position, lastEntry, stream, id }: SessionState) {
    this.#position = position;
    // A new session has only its header. With that, the model node can start from nothing.
    if (position === 1) this.#push(JSON.stringify({ ...lastEntry, ...headerOf(stream, id) }));
  }

  /** Adds one commit's entries, and returns the number of characters in their JSON. */
  add(entries: Entry[]): number {
    if (this.#chars > maxKeptChars) this.#clear();
    let chars = 0;
    for (const entry of entries) {
      const text = JSON.stringify(entry);
      chars += text.length;
      const { seq, at, epoch, type } = entry;
      // The model node does not follow the chart, so it needs no patch.
      this.#push(type === "step" ? JSON.stringify({ seq, at, epoch, type }) : text);
    }
    this.#position += entries.length;
    if (this.#chars > maxSentChars) this.#clear();
    return chars;
  }

  /** Removes the entries up to `position`, and returns them as a JSON array. */
  take(position: number): string {
    const taken = this.#texts.splice(0, this.#texts.length - (this.#position - position));
    for (const text of taken) this.#chars -= text.length;
    return `[${taken.join()}]`;
  }

  #push(text: string): void {
    this.#texts.push(text);
    this.#chars += text.length;
  }

  #clear(): void {
    this.#texts = [];
    this.#chars = 0;
  }
}
