import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { SessionEntry } from "../../store/session/entries.ts";
import { SessionFollower } from "../../store/session/follow.ts";
import { readPages } from "../../store/stream/read.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";
import { replyTextReader } from "../render/reply-text.ts";

/** Which entries are wanted: one request's turn, or everything from that turn on. */
export interface EntryRange {
  /** The id of the request that began the turn. Without one, the range begins at `after`. */
  request?: string;
  /** A position that is known to be before the range. */
  after: number | Promise<number>;
  onwards?: boolean;
}

interface TurnFollowerOptions extends EntryRange {
  bus: Bus;
  transcript: Transcript;
  session: string;
  onText?(piece: string, reply: string): void;
  onEntry?(entry: SessionEntry): void;
}

/**
 * Passes one turn's entries and text to its callbacks as they are recorded. It reads them from the
 * transcript, so a lost or repeated announcement changes nothing.
 */
export class TurnFollower {
  readonly #options: TurnFollowerOptions;
  readonly #follower: SessionFollower;
  /** How far the entries have been shown, once any has. */
  #position: number | undefined;
  #inTurn: boolean;
  #listenerFailure: { thrown: unknown } | undefined;
  /** The last read failed, so some entries may not have been shown. */
  #isBehind = false;
  /** The last reply that `onText` was given, as far as it had got. */
  #reply = "";
  readonly #showText: ((entry: SessionEntry) => void) | undefined;
  readonly #reads = new SerialQueue();

  constructor(options: TurnFollowerOptions) {
    const { bus, session, onText } = options;
    this.#options = options;
    this.#inTurn = options.request === undefined;
    this.#showText =
      onText &&
      replyTextReader((piece, reply) => {
        this.#reply = reply;
        onText(piece, reply);
      });
    this.#follower = new SessionFollower(bus, session);
    // Errors are left to `finish`, which reads again and throws what a listener threw.
    this.#follow().catch(() => {});
  }

  /**
   * Shows whatever is left. If the transcript cannot be read, the rest of the last reply is
   * taken from `text`, which is the turn's result.
   */
  async finish(text?: string): Promise<void> {
    this.#follower.close();
    await this.read();
    if (this.#isBehind && text && text !== this.#reply) {
      const rest = text.startsWith(this.#reply) ? text.slice(this.#reply.length) : `\n${text}`;
      this.#options.onText?.(rest, text);
    }
  }

  /** Shows what has been recorded so far. A read that fails is made up for by the next. */
  read(): Promise<void> {
    const { transcript, session, after } = this.#options;
    return this.#reads.run(async () => {
      const position = this.#position ?? (await after);
      const pages = readPages<SessionEntry>(transcript, sessionStream(session), position);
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

  async #follow(): Promise<void> {
    while (await this.#follower.next()) await this.read().catch(() => {});
  }

  #show(entry: SessionEntry): void {
    const { request, onwards, onEntry } = this.#options;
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
