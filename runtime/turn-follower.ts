import type { Bus } from "../protocol/bus.ts";
import { sessionAddress } from "../protocol/names.ts";
import { type SessionEntry, textOf } from "../store/session-entries.ts";
import { sessionStream, type Transcript } from "../store/transcript.ts";

interface Following {
  bus: Bus;
  transcript: Transcript;
  session: string;
  /** The id of the call that brought the turn's prompt. */
  request: string;
  /** A position that is known to be before the turn. */
  after: number;
  /** `after` is inside the turn instead, and only the rest of it is wanted. */
  within?: boolean;
  onEntry(entry: SessionEntry): void;
}

/**
 * Shows one turn as it is recorded. An announcement only says when to read, so one that is lost or
 * repeated changes nothing.
 */
export class TurnFollower {
  readonly #following: Following;
  readonly #stops: (() => void)[];
  #position: number;
  #inTurn: boolean;
  #reading = Promise.resolve();

  constructor(following: Following) {
    const { bus, session, after } = following;
    const read = (): void => void this.#read().catch(() => {});
    this.#following = following;
    this.#position = after;
    this.#inTurn = following.within === true;
    this.#stops = [bus.subscribe(sessionAddress(session), read), bus.changes.listen(read)];
  }

  /** Shows whatever is left, and resolves to how far it has read. */
  async finish(): Promise<number> {
    for (const stop of this.#stops) stop();
    await this.#read();
    return this.#position;
  }

  #read(): Promise<void> {
    const { transcript, session, request, onEntry } = this.#following;
    this.#reading = this.#reading.then(async () => {
      for await (const page of transcript.read(sessionStream(session), this.#position)) {
        for (const entry of page as SessionEntry[]) {
          this.#position = entry.seq;
          if (entry.type === "prompt") this.#inTurn = entry.request === request;
          if (this.#inTurn) onEntry(entry);
        }
      }
    });
    return this.#reading;
  }
}

/** Turns a turn's entries into text, without repeating what a restarted reply says again. */
export function textFrom(
  onText: (piece: string, reply: string) => void,
): (entry: SessionEntry) => void {
  let shown = "";
  let heard = { attempt: "", text: "" };
  let midLine = false;
  const show = (reply: string, whole: boolean): void => {
    if (reply === shown || !reply || (!whole && shown.startsWith(reply))) return;
    const continues = shown !== "" && reply.startsWith(shown);
    onText(continues ? reply.slice(shown.length) : (midLine ? "\n" : "") + reply, reply);
    shown = reply;
    midLine = !reply.endsWith("\n");
  };
  return (entry) => {
    if (entry.type === "model.request") shown = "";
    if (entry.type === "model.reply") show(textOf(entry.parts), true);
    if (entry.type !== "model.text") return;
    const before = entry.attempt === heard.attempt ? heard.text : "";
    heard = { attempt: entry.attempt, text: before + entry.text };
    show(heard.text, false);
  };
}
