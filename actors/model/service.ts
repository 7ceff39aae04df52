// The node that makes model calls for every harness. It rebuilds the session's state up to the
// request, runs a `ModelCallRunner`, and retains the answer until the harness has recorded it.
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import type { OnProgress, Registration, Request } from "../../protocol/bus/bus.ts";
import { originOf } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { systemCalls, systemNodes } from "../../protocol/names.ts";
import { loadForModelCall } from "../../store/session/load.ts";
import type { SessionState } from "../../store/session/state.ts";
import type { Entry, Transcript } from "../../store/stream/transcript.ts";
import type { FailpointHook } from "../node/failpoints.ts";
import type { Service } from "../node/lifecycle.ts";
import { RunningCalls } from "../node/running-calls.ts";
import type { Model, ModelArgs } from "./model.ts";
import { ModelCallRunner, type ReplyInProgress } from "./model-call.ts";

const maxRetainedAnswers = 1024;
const maxCachedSessions = 256;

/** The model node's service. All of its state is a cache, so it can be killed at any time. */
export class ModelService implements Service {
  readonly registration: Registration;
  /** The models by name. The config's `model` is under "". */
  readonly #models: Map<string, Model>;
  readonly #transcript: Transcript;
  readonly #onFailpoint: FailpointHook;
  readonly #running = new RunningCalls();
  readonly #inProgress = new Map<string, ReplyInProgress>();
  /**
   * Answers are retained until released, so a harness's death does not mean paying for one twice.
   */
  readonly #answers = new BoundedMap<string, Outcome>(maxRetainedAnswers);
  readonly #states = new BoundedMap<string, SessionState>(maxCachedSessions);

  constructor(
    models: Map<string, Model>,
    transcript: Transcript,
    epoch: number,
    onFailpoint: FailpointHook,
  ) {
    this.#onFailpoint = onFailpoint;
    this.#models = models;
    this.#transcript = transcript;
    const provides = [{ name: systemCalls.model, effect: "read" as const }];
    this.registration = { id: systemNodes.model, role: "tool", epoch, provides };
  }

  async answer(request: Request, report: OnProgress): Promise<Outcome> {
    const retained = this.#answers.get(request.id);
    if (retained) return retained;
    const joined = this.#inProgress.get(request.id);
    if (joined?.text) report({ attempt: joined.attempt, offset: 0, text: joined.text });
    return this.#running.join(request, report, ({ signal }, toLatest) => {
      const live: ReplyInProgress = { report: toLatest, attempt: "", text: "" };
      this.#inProgress.set(request.id, live);
      return this.#respond(request, live, signal).finally(() =>
        this.#inProgress.delete(request.id),
      );
    });
  }

  cancel(id: string): void {
    this.#running.cancel(id);
  }

  release(caller: string, upTo: number): void {
    for (const id of this.#answers.keys()) {
      const origin = originOf(id);
      if (origin.caller === caller && origin.seq <= upTo) this.#answers.delete(id);
    }
  }

  async drain(): Promise<void> {}

  async #respond(
    { id, args }: Request,
    live: ReplyInProgress,
    signal: AbortSignal,
  ): Promise<Outcome> {
    const { session, position, recent = "[]" } = args as ModelArgs;
    // Take the state out of the cache while it is in use, so that no other call advances it.
    const key = `${session} ${originOf(id).caller}`;
    const cached = this.#states.get(key);
    this.#states.delete(key);
    const state =
      cached && cached.position <= position
        ? cached
        : await loadForModelCall(this.#transcript, session, id);
    // This replay checks I4 in a second process, on the very projection that is about to be sent.
    for (const entry of JSON.parse(recent) as Entry[])
      if (entry.seq === state.position + 1 && entry.seq <= position) state.apply(entry);
    if (state.position < position) await state.replay(this.#transcript, { until: position });
    const request = state.calls.open.get(id);
    if (request?.type !== "model.request") {
      throw new LogosError("invalid_arguments", `Session "${session}" has no such model call.`);
    }
    if (this.#onFailpoint) await this.#onFailpoint({ point: "before-model", call: id, session });
    signal.throwIfAborted();

    const outcome = await new ModelCallRunner({
      models: this.#models,
      state,
      request,
      live,
      signal,
    }).answer();
    await this.#onFailpoint?.({ point: "during-model", call: id, session });
    this.#states.set(key, state);
    if ("result" in outcome) this.#answers.set(id, outcome);
    return outcome;
  }
}
