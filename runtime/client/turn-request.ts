// Sends a request that runs a turn: a prompt, an event, a decision or a resume. `TurnRequest` asks
// again after each wait, cancels on abort, and says in any error whether the request was recorded.
// If the harness dies, `SessionCaller` resends the request, and this class sees nothing of it.

import type { RequestTarget, SessionArgs, Waiting } from "../../actors/harness/requests.ts";
import { unwrap } from "../../protocol/calls/outcomes.ts";
import { hasCode, toError } from "../../protocol/errors.ts";
import { isObject, type Json } from "../../protocol/json.ts";
import { loadSession } from "../../store/session/load.ts";
import { requestIdOf } from "../../store/session/requests/keys.ts";
import { type RequestOrigin, unknownOrigin } from "../../store/session/requests/recall.ts";
import { turnCancelled } from "../../store/session/requests/turn.ts";
import { SessionTree } from "../../store/session/tree.ts";
import type { Client } from "./client.ts";
import { withWhatWasRecorded } from "./interrupted-request.ts";
import { type WaitOptions, waitForProgress } from "./session-wait.ts";

export class TurnRequest {
  /** The id under which the session records the request. */
  readonly id: string;
  /** Where the session ended when this request was made. */
  readonly start: Promise<RequestOrigin>;
  readonly origin: Promise<RequestOrigin>;
  readonly #client: Client;
  readonly #session: string;
  readonly #callId: string;
  readonly #args: SessionArgs & RequestTarget;
  readonly #abort = new AbortController();
  /** Whether any attempt has been sent, so that the session may have recorded the request. */
  #sent = false;
  #running: Promise<Json> | undefined;

  constructor(client: Client, session: string, callId: string, args: SessionArgs & RequestTarget) {
    const key = "key" in args ? args.key : undefined;
    this.id = requestIdOf(callId, key);
    this.#callId = callId;
    this.start = client.readOrigin(session);
    // A request with a key may have been sent long ago, by any client.
    this.origin =
      key === undefined && !("request" in args) ? this.start : this.start.then(() => unknownOrigin);
    this.#client = client;
    this.#session = session;
    this.#args = args;
  }

  /**
   * Resolves to the turn's result. `signal` cancels the turn, or takes a prompt out of its queue.
   * `detach` only ends this wait, and never before the session has the request.
   */
  run({
    signal,
    detach,
    onWait,
  }: Pick<WaitOptions, "signal" | "onWait"> & { detach?: AbortSignal }): Promise<Json> {
    const abort = (): void => this.#abort.abort(toError(turnCancelled));
    if (signal?.aborted) abort();
    signal?.addEventListener("abort", abort);
    this.#running = this.#sendUntilEnded(onWait, detach)
      .catch((error) => this.#fail(error))
      .finally(() => signal?.removeEventListener("abort", abort));
    return this.#running;
  }

  /** Aborts the request as its signal would, and resolves once the session has cancelled it. */
  async withdraw(): Promise<void> {
    this.#abort.abort(toError(turnCancelled));
    await Promise.allSettled([this.#running]);
  }

  /** Sends the request, and sends it again under the same id each time that the turn comes out of a wait. */
  async #sendUntilEnded(onWait: WaitOptions["onWait"], detach?: AbortSignal): Promise<Json> {
    const { bus, sessionCaller, transcript } = this.#client;
    const { signal } = this.#abort;
    const tree = new SessionTree(transcript, this.#session);
    const onReach = (): void => {
      this.#sent = true;
    };
    const origin = await this.origin;
    for (let args: SessionArgs & RequestTarget = { ...this.#args, origin }; ; ) {
      const options = { signal, onReach, resent: this.#sent };
      const result = unwrap(await sessionCaller.call(this.#session, this.#callId, args, options));
      if (!isObject(result) || !("waiting" in result)) return result;
      const { waiting: position, stream } = result as Waiting;
      const wait = { bus, tree, position, stream, untilAtRest: args.op === "send", onWait };
      const either = detach ? AbortSignal.any([signal, detach]) : signal;
      if ((await waitForProgress({ ...wait, signal: either })) === "at rest") return null;
      args = args.op === "send" ? { ...args, stream, follow: true } : { ...args, stream };
    }
  }

  async #fail(error: unknown): Promise<never> {
    if (!this.#abort.signal.aborted) throw await this.#withWhatWasRecorded(error);
    try {
      await this.#cancelInSession();
    } catch (failure) {
      if (!hasCode(failure, "unknown_session")) throw await this.#withWhatWasRecorded(failure);
    }
    throw this.#abort.signal.reason;
  }

  async #cancelInSession(): Promise<void> {
    const { op } = this.#args;
    const beginsTurn = op === "prompt" || op === "send";
    if (beginsTurn && !this.#sent) return;
    const request = beginsTurn
      ? this.id
      : (await loadSession(this.#client.transcript, this.#session)).openTurn?.request;
    const origin = beginsTurn ? await this.origin : unknownOrigin;
    if (request !== undefined)
      await this.#client.askSession(this.#session, { op: "cancel", request, origin });
  }

  async #withWhatWasRecorded(error: unknown): Promise<unknown> {
    const request = {
      session: this.#session,
      id: this.id,
      op: this.#args.op,
      origin: await this.origin,
    };
    return this.#sent ? withWhatWasRecorded(this.#client, request, error) : error;
  }
}
