// Follows the reply to one message as it is recorded, for the protocols that stream it. The events come
// from the transcript, and the session itself says when the turn can go no further.
import type { TurnResult } from "../../../actors/harness/requests.ts";
import { toError } from "../../../protocol/errors.ts";
import type { Session } from "../../api/types.ts";
import type { SessionEvent } from "../../render/events.ts";
import { type Exchange, isUserPrompt, isWithin } from "./conversation.ts";

/** A prompt that has just been submitted, or an exchange of a conversation that was read up to `position`. */
export type ReplySource =
  { key: string; seq: number } | { exchange: Exchange; position: number; isOver?: boolean };

export class ReplyFollower {
  /** Whether the message has had its turn, or is still in the queue. */
  hasBegun: boolean;
  readonly #session: Session;
  readonly #source: ReplySource;
  readonly #signal: AbortSignal;
  readonly #settled = new AbortController();
  readonly #waiting: Promise<TurnResult> | undefined;
  /** How the exchange's last turn ended, while no other is open. */
  #end: (SessionEvent & { type: "end" }) | undefined;

  constructor(session: Session, source: ReplySource, signal: AbortSignal) {
    this.#session = session;
    this.#source = source;
    this.#signal = signal;
    this.hasBegun = "exchange" in source;
    const key = "key" in source ? source.key : undefined;
    // Waiting wakes the session, which one that is known to be at rest is spared.
    this.#waiting =
      "exchange" in source && source.isOver ? undefined : session.wait({ key, detach: signal });
    const settle = (): void => this.#settled.abort();
    Promise.resolve(this.#waiting).then(settle, settle);
  }

  /** Yields the reply's events, until its turn has ended or needs a person, or the next message begins. */
  async *events(): AsyncGenerator<SessionEvent, void> {
    const source = this.#source;
    for await (const event of this.#allEvents()) {
      if ("exchange" in source && event.seq <= source.position) {
        if (!isWithin(source.exchange, event.seq)) continue;
      } else if (!this.hasBegun) {
        this.hasBegun = "key" in source && event.type === "prompt" && event.turn === source.key;
        if (!this.hasBegun) continue;
      } else if (isUserPrompt(event) || event.type === "rewind") return;
      if (event.type === "prompt" || event.type === "event") this.#end = undefined;
      if (event.type === "end") this.#end = event;
      yield event;
    }
  }

  /** Call this after `events`. It rejects if the turn has failed or cannot go on. */
  async result(): Promise<TurnResult | undefined> {
    // Without a key, the wait may be for a later message's turn, so the exchange's own end comes first.
    if (this.#end?.error) throw toError(this.#end.error);
    return this.#end && "exchange" in this.#source ? undefined : this.#waiting;
  }

  async *#allEvents(): AsyncGenerator<SessionEvent, void> {
    const source = this.#source;
    let after = ("exchange" in source ? source.exchange.seq : source.seq) - 1;
    const signal = AbortSignal.any([this.#signal, this.#settled.signal]);
    for await (const event of this.#session.events({ after, signal })) {
      after = event.seq;
      yield event;
    }
    this.#signal.throwIfAborted();
    yield* this.#session.events({ after, follow: false });
  }
}
