// The node that makes model calls for every harness. It rebuilds the session's state up to the
// request, runs a `ModelCallRunner`, and retains the answer until the harness has recorded it.
import type { CancelToken } from "../../protocol/async/cancel-token.ts";
import { SizedMap } from "../../protocol/async/sized-map.ts";
import type { OnProgress, Registration, Request } from "../../protocol/bus/bus.ts";
import { originOf, uniqueId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { systemCalls, systemNodes } from "../../protocol/names.ts";
import { emptyForModelCall, loadForModelCall } from "../../store/session/load.ts";
import type { SessionState } from "../../store/session/state.ts";
import type { Entry, Transcript } from "../../store/stream/transcript.ts";
import type { FailpointHook } from "../node/failpoints.ts";
import type { Service } from "../node/lifecycle.ts";
import { RunningCalls } from "../node/running-calls.ts";
import type { Model, ModelArgs } from "./model.ts";
import { ModelCallRunner, type ReplyInProgress } from "./model-call.ts";
import { RetainedAnswers } from "./retained-answers.ts";

/** The limits on the sessions that are kept between their calls. The size is of their conversations. */
const cacheLimits = { items: 4096, size: 128 * 1024 * 1024 };

/** The model node's service. All of its state is a cache, so it can be killed at any time. */
export class ModelService implements Service {
  readonly registration: Registration;
  /** The models by name. The config's `model` is under "". */
  readonly #models: Map<string, Model>;
  readonly #transcript: Transcript;
  readonly #onFailpoint: FailpointHook;
  readonly #running = new RunningCalls();
  readonly #inProgress = new Map<string, ReplyInProgress>();
  readonly #answers = new RetainedAnswers();
  readonly #states = new SizedMap<string, SessionState>(cacheLimits);
  readonly #attemptPrefix = uniqueId().slice(0, 8);
  #attempts = 0;

  constructor(
    models: Map<string, Model>,
    transcript: Transcript,
    { id = systemNodes.model, epoch }: { id?: string; epoch: number },
    onFailpoint: FailpointHook,
  ) {
    this.#onFailpoint = onFailpoint;
    this.#models = models;
    this.#transcript = transcript;
    const provides = [{ name: systemCalls.model, effect: "read" as const }];
    this.registration = { id, role: "tool", epoch, provides };
  }

  async answer(request: Request, report: OnProgress): Promise<Outcome> {
    const retained = this.#answers.get(request.id);
    if (retained) return retained;
    const joined = this.#inProgress.get(request.id);
    if (joined?.reasoning)
      report({ attempt: joined.attempt, offset: 0, text: joined.reasoning, reasoning: true });
    if (joined?.text) report({ attempt: joined.attempt, offset: 0, text: joined.text });
    return this.#running.join(request, report, (cancelToken, toLatest) => {
      const live: ReplyInProgress = { report: toLatest, attempt: "", text: "", reasoning: "" };
      this.#inProgress.set(request.id, live);
      return this.#respond(request, live, cancelToken).finally(() =>
        this.#inProgress.delete(request.id),
      );
    });
  }

  cancel(id: string): void {
    this.#running.cancel(id);
  }

  release(caller: string, upTo: number): void {
    this.#answers.release(caller, upTo);
  }

  async drain(): Promise<void> {}

  async #respond(
    { id, args }: Request,
    live: ReplyInProgress,
    cancelToken: CancelToken,
  ): Promise<Outcome> {
    const { session, maySearch = false } = args as ModelArgs;
    // Take the state out of the cache while it is in use, so that no other call advances it.
    const key = `${session} ${originOf(id).caller}`;
    const state = await this.#stateFor(id, args as ModelArgs, this.#states.take(key));
    const request = state.calls.open.get(id);
    if (request?.type !== "model.request") {
      throw new LogosError("invalid_arguments", `Session "${session}" has no such model call.`);
    }
    if (this.#onFailpoint) await this.#onFailpoint({ point: "before-model", call: id, session });
    cancelToken.throwIfAborted();

    const outcome = await new ModelCallRunner({
      models: this.#models,
      state,
      request,
      maySearch,
      live,
      cancelToken,
      nextAttemptId: () => this.#attemptPrefix + (this.#attempts++).toString(36),
    }).answer();
    if (this.#onFailpoint) await this.#onFailpoint({ point: "during-model", call: id, session });
    this.#states.set(key, state, state.calls.projection.bytes);
    if ("result" in outcome) this.#answers.add(id, outcome);
    return outcome;
  }

  /** Returns the session's state at the call's request. It reads only what the call did not bring. */
  async #stateFor(
    id: string,
    args: ModelArgs,
    cached: SessionState | undefined,
  ): Promise<SessionState> {
    const { session, position } = args;
    const recent: Entry[] = JSON.parse(args.recent ?? "[]");
    // The arguments stay in memory for as long as the model works, so the entries are let go.
    args.recent = undefined;
    let state = cached && cached.position <= position ? cached : undefined;
    if (recent[0]?.seq === 1) state ??= emptyForModelCall(session);
    state ??= await loadForModelCall(this.#transcript, session, id);
    // This replay checks I4 in a second process, on the very projection that is about to be sent.
    for (const entry of recent)
      if (entry.seq === state.position + 1 && entry.seq <= position) state.apply(entry);
    if (state.position < position) await state.replay(this.#transcript, { until: position });
    return state;
  }
}
