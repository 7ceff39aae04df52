import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import { watchSession } from "../../protocol/bus/session-watch.ts";
import { LogosError } from "../../protocol/errors.ts";
import { type SessionEntry, textOf } from "../../store/session/entries.ts";
import { readPages } from "../../store/stream/read.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";

/** Which entries are wanted: one request's turn, or everything from that turn on. */
export interface EntryRange {
  /** The id of the call that began the turn. With none, the stretch begins at `after`. */
  request?: string;
  /** A position that is known to be before the stretch. */
  after: number;
  onwards?: boolean;
}

interface Following extends EntryRange {
  bus: Bus;
  transcript: Transcript;
  session: string;
  onText?(piece: string, reply: string): void;
  onEntry?(entry: SessionEntry): void;
}

/**
 * Shows one turn as it is recorded. An announcement only says when to read, so one that is lost or
 * repeated changes nothing.
 */
export class TurnFollower {
  readonly #following: Following;
  readonly #stop: () => void;
  #position: number;
  #inTurn: boolean;
  #listenerFailure: { thrown: unknown } | undefined;
  /** The last read failed, so some entries may not have been shown. */
  #isBehind = false;
  /** The last reply that `onText` was given, as far as it had got. */
  #reply = "";
  readonly #showText: ((entry: SessionEntry) => void) | undefined;
  readonly #reads = new SerialQueue();

  constructor(following: Following) {
    const { bus, session, after, onText } = following;
    this.#following = following;
    this.#position = after;
    this.#inTurn = following.request === undefined;
    this.#showText =
      onText &&
      textFrom((piece, reply) => {
        this.#reply = reply;
        onText(piece, reply);
      });
    // What a listener throws is kept, and `finish` throws it.
    this.#stop = watchSession(bus, session, () => void this.read().catch(() => {}));
  }

  /**
   * Shows whatever is left, and resolves to how far it has read. If the transcript cannot be read,
   * the rest of the last reply is taken from `text`, which is the turn's result.
   */
  async finish(text?: string): Promise<number> {
    this.#stop();
    await this.read();
    if (this.#isBehind && text && text !== this.#reply) {
      const rest = text.startsWith(this.#reply) ? text.slice(this.#reply.length) : `\n${text}`;
      this.#following.onText?.(rest, text);
    }
    return this.#position;
  }

  /** Shows what has been recorded so far. A read that fails is made up for by the next. */
  read(): Promise<void> {
    const { transcript, session } = this.#following;
    return this.#reads.run(async () => {
      const pages = readPages<SessionEntry>(transcript, sessionStream(session), this.#position);
      try {
        for await (const page of pages) for (const entry of page) this.#show(entry);
        this.#isBehind = false;
      } catch (error) {
        if (!(error instanceof LogosError)) throw error;
        this.#isBehind = true;
      }
      if (this.#listenerFailure) throw this.#listenerFailure.thrown;
    });
  }

  #show(entry: SessionEntry): void {
    const { request, onwards, onEntry } = this.#following;
    this.#position = entry.seq;
    const own = "request" in entry && entry.request === request;
    if (own && entry.type !== "prompt.queued" && entry.type !== "prompt.dropped")
      this.#inTurn = true;
    try {
      if ((own || this.#inTurn) && !this.#listenerFailure) {
        this.#showText?.(entry);
        onEntry?.(entry);
      }
    } catch (thrown) {
      this.#listenerFailure = { thrown };
    }
    if (entry.type === "turn.end" && !onwards) this.#inTurn = false;
  }
}

/** Turns a turn's entries into text, without repeating what a restarted reply says again. */
export function textFrom(
  onText: (piece: string, reply: string) => void,
): (entry: SessionEntry) => void {
  let shown = "";
  /** Of replies that stream side by side, one is shown as it comes, and the others once whole. */
  let heard: { call: string; attempt: string; text: string } | undefined;
  const skipped = new Set<string>();
  const waiting: string[] = [];
  let midLine = false;
  const show = (reply: string, whole: boolean): void => {
    if (reply === shown || !reply || (!whole && shown.startsWith(reply))) return;
    const continues = shown !== "" && reply.startsWith(shown);
    onText(continues ? reply.slice(shown.length) : (midLine ? "\n" : "") + reply, reply);
    shown = reply;
    midLine = !reply.endsWith("\n");
  };
  return (entry) => {
    if (
      entry.type === "model.text" &&
      (skipped.has(entry.call) || entry.call !== (heard ?? entry).call)
    ) {
      skipped.add(entry.call);
    } else if (entry.type === "model.text") {
      const before = entry.attempt === heard?.attempt ? heard.text : "";
      heard = { ...entry, text: before + entry.text };
      show(heard.text, false);
    }
    const whole = entry.type === "model.reply" && !entry.quiet ? textOf(entry.parts) : undefined;
    if (
      (entry.type === "model.reply" || entry.type === "model.error") &&
      entry.call === heard?.call
    ) {
      show(whole ?? "", true);
      [heard, shown] = [undefined, ""];
    } else if (whole !== undefined) waiting.push(whole);
    if (entry.type === "reply") waiting.push(entry.text);
    for (const text of heard ? [] : waiting.splice(0)) {
      show(text, true);
      shown = "";
    }
  };
}
