import { createActor, toPromise } from "xstate";
import type { Registration, Report, Request } from "../../protocol/bus.ts";
import { originOf, uniqueId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import { toJson } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { systemCalls, systemNodes } from "../../protocol/names.ts";
import { callsOf, type ModelReply } from "../../store/session-entries.ts";
import { SessionFold } from "../../store/session-fold.ts";
import type { Entry, Transcript } from "../../store/transcript.ts";
import type { Service } from "../lifecycle.ts";
import type { Reach } from "../points.ts";
import { RunningCalls } from "../running-calls.ts";
import { attemptsMachine } from "./attempts.ts";
import type { Model, ModelArgs, ModelProgress, View } from "./model.ts";
import { viewOf } from "./view.ts";

const maxKeptAnswers = 1024;
const maxCachedSessions = 256;
const maxCallsInReply = 256;

/** A reply that is being received. A harness that joins late is sent its text so far. */
interface Live {
  report(progress: ModelProgress): void;
  attempt: string;
  text: string;
}

/** The model as an ordinary node. All that it holds is a cache. */
export class ModelService implements Service {
  readonly registration: Registration;
  /** By name. The config's `model` is under "". */
  readonly #models: Map<string, Model>;
  readonly #transcript: Transcript;
  readonly #reach: Reach;
  readonly #running = new RunningCalls();
  readonly #live = new Map<string, Live>();
  /** Kept until released, so that a harness's death does not mean paying for an answer twice. */
  readonly #answers = new Map<string, Outcome>();
  readonly #folds = new Map<string, SessionFold>();

  constructor(models: Map<string, Model>, transcript: Transcript, epoch: number, reach: Reach) {
    this.#reach = reach;
    this.#models = models;
    this.#transcript = transcript;
    const provides = [{ name: systemCalls.model, effect: "read" as const }];
    this.registration = { id: systemNodes.model, role: "tool", epoch, provides };
  }

  async answer(request: Request, report: Report): Promise<Outcome> {
    const kept = this.#answers.get(request.id);
    if (kept) return kept;
    const joined = this.#live.get(request.id);
    if (joined?.text) report({ attempt: joined.attempt, offset: 0, text: joined.text });
    return this.#running.join(request, report, ({ signal }, toLatest) => {
      const live: Live = { report: toLatest, attempt: "", text: "" };
      this.#live.set(request.id, live);
      return this.#respond(request, live, signal).finally(() => this.#live.delete(request.id));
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

  async #respond({ id, args }: Request, live: Live, signal: AbortSignal): Promise<Outcome> {
    const { session, position, recent = "[]" } = args as ModelArgs;
    // Taken out while in use, so that no other call moves it on under this one.
    const key = `${session} ${originOf(id).caller}`;
    const cached = this.#folds.get(key);
    this.#folds.delete(key);
    const fold = cached && cached.position <= position ? cached : new SessionFold(session);
    // This replay checks I4 in a second process, on the very projection that is about to be sent.
    for (const entry of JSON.parse(recent) as Entry[])
      if (entry.seq === fold.position + 1 && entry.seq <= position) fold.apply(entry);
    if (fold.position < position) await fold.catchUp(this.#transcript, { until: position });
    const request = fold.calls.open.get(id);
    if (request?.type !== "model.request") {
      throw new LogosError("invalid_arguments", `Session "${session}" has no such model call.`);
    }
    if (this.#reach) await this.#reach({ point: "before-model", call: id, session });
    signal.throwIfAborted();

    const outcome = await this.#ask(viewOf(fold, request), request.model ?? "", live, signal);
    await this.#reach?.({ point: "during-model", call: id, session });
    keep(this.#folds, key, fold, maxCachedSessions);
    if ("result" in outcome) keep(this.#answers, id, outcome, maxKeptAnswers);
    return outcome;
  }

  async #ask(view: View, name: string, live: Live, signal: AbortSignal): Promise<Outcome> {
    const model = this.#models.get(name);
    if (!model) {
      const missing = name ? `"models" has no "${name}"` : '"model" is not set';
      return { error: { code: "model_failed", message: `The config's ${missing}.` } };
    }
    const attempts = createActor(attemptsMachine, {
      input: {
        maxRetries: model.maxRetries,
        attempt: (aborted) => this.#attempt(model, { ...view, model: name }, live, aborted),
        onRetry: (retry) => live.report({ retry }),
      },
    });
    signal.addEventListener("abort", () => attempts.send({ type: "abort", reason: signal.reason }));
    const outcome = await toPromise(attempts.start());
    const { fallback } = model;
    if (!fallback || !("error" in outcome) || outcome.error.code !== "model_failed") return outcome;
    const { message } = outcome.error;
    live.report({ retry: { reason: `${message} Falling back to "${fallback}".`, delayMs: 0 } });
    return this.#ask(view, fallback, live, signal);
  }

  async #attempt(model: Model, view: View, live: Live, signal: AbortSignal): Promise<ModelReply> {
    const attempt = uniqueId().slice(0, 8);
    Object.assign(live, { attempt, text: "" });
    let heldBack = "";
    const onText = (delta: string): void => {
      // Half of a surrogate pair would not survive the wire, so it waits for the other half.
      const [, whole = "", half = ""] = /^(.*?)([\ud800-\udbff]?)$/s.exec(heldBack + delta) ?? [];
      heldBack = half;
      live.report({ attempt, offset: live.text.length, text: whole.toWellFormed() });
      live.text += whole.toWellFormed();
    };
    const onRefusal = (reason: string): void => live.report({ retry: { reason, delayMs: 0 } });
    const reply = await model.reply({ ...view, signal, onText, onRefusal });
    if (callsOf(reply.parts).length > maxCallsInReply) {
      throw new LogosError(
        "too_large",
        `The model made over ${maxCallsInReply} calls in one reply.`,
      );
    }
    return toJson(reply, "The model's reply") as ModelReply;
  }
}

/** Adds an item, and drops the oldest if there are then too many. */
function keep<T>(items: Map<string, T>, key: string, item: T, limit: number): void {
  items.set(key, item);
  const [oldest] = items.keys();
  if (items.size > limit && oldest !== undefined) items.delete(oldest);
}
