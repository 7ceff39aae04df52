// Passes events between a session and its sub-agents, in both directions. The sender records an event
// with the transition that sends it, and then notifies the other session, which reads it from the
// sender's transcript. The notice carries nothing, so it may be repeated. If it is lost, the sender's
// next harness sends it again, or the supervisor finds the event when the sender's harness ends.
import type { Bus } from "../../../protocol/bus/bus.ts";
import { mintCallId, uniqueId } from "../../../protocol/call-id.ts";
import type { Caller } from "../../../protocol/calls/caller.ts";
import { hasCode } from "../../../protocol/errors.ts";
import type { ChartEvent } from "../../../store/chart/persisted-chart.ts";
import {
  hasMessagesFor,
  otherEndOf,
  readMessagesFor,
} from "../../../store/session/calls/messages.ts";
import type { Message } from "../../../store/session/entries.ts";
import { loadSession } from "../../../store/session/load.ts";
import type { Entry, Transcript } from "../../../store/stream/transcript.ts";
import { SessionCaller } from "../session-caller.ts";
import type { SessionBatch, SessionWriter } from "../session-writer.ts";

interface SubAgentMessagesDeps {
  writer: SessionWriter;
  bus: Bus;
  caller: Caller;
  transcript: Transcript;
  /** Keeps the harness alive for a while, so that `work` can finish. */
  linger(work: Promise<unknown>): void;
  /** Gives the chart an event that another session has sent. */
  receive(message: Entry<Message>, batch: SessionBatch): void;
}

export class SubAgentMessages {
  readonly #deps: SubAgentMessagesDeps;
  /** The calls whose other ends may have events for this session. */
  readonly #due = new Set<string>();
  /** The calls over which an earlier harness sent events, and may have died before its notice. */
  readonly #sentEarlier: string[];

  constructor(deps: SubAgentMessagesDeps) {
    const { parent, calls } = deps.writer.state;
    this.#deps = deps;
    this.#sentEarlier = Object.keys(calls.messages);
    if (parent?.call) this.#due.add(parent.call);
  }

  /** Adds an event for the other end of `call`. Returns false if that session no longer listens. */
  send(call: string, event: ChartEvent, batch: SessionBatch): boolean {
    const session = otherEndOf(this.#deps.writer.state, call);
    if (!session) return false;
    batch.add({ type: "message", call, event });
    batch.afterCommit(() => this.#inBackground(this.#notify(session, call)));
    return true;
  }

  /** Takes note of another session's notice. `catchUp` acts on it. */
  expect(call: string): void {
    this.#due.add(call);
  }

  /** Collects the events that are due, and repeats lost notices. Call this only in an active harness. */
  catchUp(batch: SessionBatch): void {
    const { state } = this.#deps.writer;
    for (const call of this.#sentEarlier.splice(0))
      batch.afterCommit(() => this.#inBackground(this.#notifyIfUnread(call)));
    if (this.#due.size === 0 || !this.#canReceive || !state.openTurn) return;
    for (const call of this.#due) batch.afterCommit(() => this.#inBackground(this.collect(call)));
    this.#due.clear();
  }

  /** Gives the chart each event that the other end of `call` has sent so far, once and in order. */
  async collect(call: string): Promise<void> {
    const { writer, transcript, receive } = this.#deps;
    const { state } = writer;
    for await (const message of readMessagesFor(transcript, state, call)) {
      const mayGoOn = await writer.commit((batch) => {
        if (!otherEndOf(state, call)) return false;
        if (!this.#canReceive) {
          this.expect(call);
          return false;
        }
        if (message.seq > (state.calls.messages[call]?.received ?? 0)) receive(message, batch);
        return true;
      });
      if (!mayGoOn) return;
    }
  }

  get #canReceive(): boolean {
    return !this.#deps.writer.state.chart?.cleanup?.steps;
  }

  async #notifyIfUnread(call: string): Promise<void> {
    const { writer, transcript } = this.#deps;
    const session = otherEndOf(writer.state, call);
    if (session && hasMessagesFor(writer.state, await loadSession(transcript, session), call))
      await this.#notify(session, call);
  }

  /** A sub-agent that has not been created refuses the notice, and looks for events when it starts. */
  async #notify(session: string, call: string): Promise<void> {
    const { bus, caller } = this.#deps;
    const id = mintCallId(uniqueId(), 1);
    await new SessionCaller(bus, caller).call(session, id, { op: "collect", call });
  }

  /** The other session's transcript may be damaged, which must not stop this session too. */
  #inBackground(work: Promise<void>): void {
    const { writer, linger } = this.#deps;
    linger(work.catch((error) => hasCode(error, "bad_transcript") || writer.break(error)));
  }
}
