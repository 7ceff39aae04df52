// Tells which turn each entry belongs to, for a reader that has no `SessionState`.
import type { Stream, Transcript } from "../../stream/transcript.ts";
import type { SessionEntry } from "../entries.ts";
import { entriesAfter, firstLookBack } from "./recall.ts";

export class TurnTracker {
  /** The request that began the open turn. */
  #open: string | undefined;

  /** Returns a tracker that is ready for the entry after position `after`. */
  static async after(transcript: Transcript, stream: Stream, after: number): Promise<TurnTracker> {
    const tracker = new TurnTracker();
    for (let back = firstLookBack, isSure = after === 0; !isSure; back *= 2) {
      const from = Math.max(after - back, 0);
      [tracker.#open, isSure] = [undefined, from === 0];
      for await (const entry of entriesAfter(transcript, stream, from)) {
        if (entry.seq > after) break;
        isSure ||= entry.type === "prompt" || entry.type === "turn.end";
        tracker.take(entry);
      }
    }
    return tracker;
  }

  /** Returns the request of the entry's turn. For a prompt in the queue, that is its own. */
  take(entry: SessionEntry): string | undefined {
    const { type } = entry;
    if (type === "prompt.queued" || type === "prompt.dropped") return entry.request;
    if (type === "prompt") this.#open = entry.request;
    if (type === "event" || type === "timer") this.#open ??= entry.request;
    const turn = this.#open;
    if (type === "turn.end") this.#open = undefined;
    return turn;
  }
}
