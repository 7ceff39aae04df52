// The `model` step. It records what the model is to be shown, calls the model node, and records the
// reply. One step may take several calls: summaries to make room in the window, and then the chart's
// own request.

import type { AnyActorLogic } from "xstate";
import type { CancelToken } from "../../../../protocol/async/cancel-token.ts";
import type { Caller } from "../../../../protocol/calls/caller.ts";
import { hasErrorCode } from "../../../../protocol/calls/outcomes.ts";
import { type Failure, LogosError, toError, toFailure } from "../../../../protocol/errors.ts";
import { type Json, toJson } from "../../../../protocol/json.ts";
import type { Outcome } from "../../../../protocol/messages.ts";
import { systemCalls, systemNodes } from "../../../../protocol/names.ts";
import type { OpenModelCall } from "../../../../store/session/calls/calls.ts";
import {
  type ApprovedCall,
  type ModelCallOptions,
  type ModelContext,
  type ModelRequest,
  type SessionBody,
  type SummaryRange,
  textOf,
} from "../../../../store/session/entries.ts";
import type { Usage } from "../../../../store/session/usage.ts";
import type { Entry } from "../../../../store/stream/transcript.ts";
import type { Schema } from "../../../input-schema/compile.ts";
import type { ModelAnswer, ModelArgs, ModelProgress } from "../../../model/model.ts";
import type { ModelInput } from "../../agent/steps.ts";
import { checkReply } from "../../guards/output-hooks.ts";
import type { SessionBatch, SessionWriter } from "../../session-writer.ts";
import type { ActiveAgent } from "../../team/active-agent.ts";
import type { ToolSearchSetting } from "../../tool-search/offer.ts";
import {
  checkInput,
  type StepAttempt,
  type StepRequest,
  type StepResult,
  type StepRunner,
} from "../step-runner.ts";
import { assertWithinBudget, type SessionLimits } from "./budget.ts";
import {
  type ContextWindow,
  fullShare,
  planShortening,
  planSummary,
  roomIn,
  sizeOf,
  summaryNotice,
} from "./compaction.ts";
import { modelContextOf } from "./model-context.ts";
import { failureIn, type ModelFailure, remedyFor } from "./model-failures.ts";
import { checkedPart, outputOf, parseStructured } from "./model-reply.ts";
import type { OwnerAccount } from "./owner-budget.ts";
import { approvedReply, joinSteering } from "./round-start.ts";
import { StreamRecorder } from "./stream-recorder.ts";

interface ModelStepDeps {
  writer: SessionWriter;
  caller: Caller;
  activeAgent: ActiveAgent;
  limits: SessionLimits;
  account: OwnerAccount | undefined;
  /** The windows of each model and its fallbacks, by name. The config's `model` is under "". */
  windows: Record<string, ContextWindow[]>;
  toolSearch: ToolSearchSetting;
  schemas: Map<AnyActorLogic, Schema>;
  closeDanglingToolCalls(batch: SessionBatch): void;
}

type Request = Entry<ModelRequest>;

/** A call that the model node has answered, and the entries that are waiting to be recorded for it. */
type EndedCall = { request: Request; openCall: OpenModelCall; entries: SessionBody[] };

/** Covers every retry of one call. A stalled stream is caught much sooner, by the model node. */
const modelTimeoutMs = 60 * 60_000;

export class ModelStep implements StepRunner<Request> {
  readonly #deps: ModelStepDeps;

  constructor(deps: ModelStepDeps) {
    this.#deps = deps;
  }

  open({ logic, input }: StepRequest, batch: SessionBatch): Request {
    const { writer, limits, windows, schemas, activeAgent } = this.#deps;
    const { parent, calls } = writer.state;
    const schema = schemas.get(logic)?.schema;
    const {
      model = parent?.model ?? activeAgent.model,
      system = parent?.system ?? activeAgent.system,
      history = true,
      tools = schema || !history ? [] : parent?.tools,
      prompt,
    } = checkInput<ModelInput>("model", input, {
      "model?": "string",
      "system?": "string",
      "tools?": "string[]",
      "prompt?": "text",
      "history?": "boolean",
    });
    if (model !== undefined && !(model && Object.hasOwn(windows, model))) {
      const known = Object.keys(windows).filter(Boolean).join(", ") || "none";
      throw new LogosError(
        "agent_failed",
        `There is no model "${model}". The config's "models" has ${known}.`,
      );
    }
    if (!history && prompt === undefined)
      throw new LogosError("agent_failed", "A model step with no history needs a prompt.");
    const options: ModelCallOptions = {
      model,
      prompt: prompt && (toJson(prompt, "The prompt") as string),
      aside: !history || undefined,
      confined: tools ? true : undefined,
    };
    const { resultChars } = limits;
    this.#prepare(this.#contextOf({ system, resultChars, schema }, tools, options), batch);
    // A step that offers no tools would not make the calls, so they wait for one that does.
    if (history && !schema && tools?.length !== 0 && calls.approvedCalls.length > 0)
      return this.#request(options, batch, calls.approvedCalls);
    if (history) joinSteering(writer.state, batch);
    return this.#requestWithin(roomIn(calls, windows[model ?? ""]), options, batch);
  }

  async run(request: Request, { logic, cancelToken }: StepAttempt): Promise<StepResult> {
    const { writer, caller, schemas, account } = this.#deps;
    const { call, summarise, aside, approved } = request;
    if (approved) {
      const reply = approvedReply(approved);
      return {
        entries: [{ type: "model.reply", call, ...reply }],
        result: outputOf(reply, request),
      };
    }
    // A reply that hooks will judge is not recorded as it streams, since they have not seen it yet.
    const isChecked = (): boolean => !summarise && caller.catalog.hooks("afterReply").length > 0;
    const openCall = writer.state.calls.modelCalls.get(call) as OpenModelCall;
    const refusal = account && (await account.refusalOf(call, cancelToken.signal));
    if (refusal) return endingTurn(call, refusal);
    const quiet = !!(summarise ?? aside ?? openCall.context.schema) || undefined;
    const recorder = new StreamRecorder(writer, call);
    const maySearch = this.#maySearch(request, openCall.context) || undefined;
    const outcome = await this.#callModel(request, { cancelToken, maySearch }, (progress) => {
      if (!(quiet || isChecked()) || "retry" in progress) recorder.record(progress);
    });
    const entries = recorder.take();
    const ended = { request, openCall, entries };
    if ("error" in outcome) {
      const { error } = outcome;
      if (error.code === "storage_failed") throw toError(error);
      const kind = error.code === "context_full" ? "tooLong" : "failed";
      return this.#afterFailure(ended, { kind, error });
    }
    const answer = outcome.result as ModelAnswer;
    if ("maxTools" in answer)
      return this.#afterTooManyTools(ended, answer.refused, answer.maxTools);
    if ("refused" in answer)
      return this.#afterFailure(ended, {
        kind: "refused",
        cause: answer.cause,
        error: answer.refused,
      });
    const { overflow, ...reply } = answer;
    // The charge comes first. After a kill it is made again under the call's id, and counts once.
    if (account) await account.charge(call, reply.usage);
    const failure = failureIn(answer, request);
    // If a reply overflowed and no smaller request is possible, the reply is used as it is.
    if (
      failure &&
      (summarise || remedyFor(failure, request, openCall, writer.state.calls).type !== "none")
    )
      return this.#afterFailure(ended, failure, reply.usage);

    let parts = reply.parts.map((part) =>
      checkedPart(part, request, openCall.context, caller.catalog),
    );
    if (isChecked() && textOf(parts)) {
      const checked = await checkReply(this.#deps, { call, cancelToken }, parts);
      entries.push(checked.verdict);
      if ("error" in checked) {
        const { error } = checked;
        return {
          entries: [...entries, { type: "model.error", call, error, usage: reply.usage }],
          error,
        };
      }
      parts = checked.parts;
    }
    entries.push({ type: "model.reply", call, ...reply, parts, quiet, warning: overflow?.reason });
    if (summarise) return this.#afterSummary(ended, summarise, textOf(parts));
    const schema = schemas.get(logic);
    if (schema) return { entries, ...(await parseStructured(textOf(parts), schema)) };
    return { entries, result: outputOf({ ...reply, parts }, request) };
  }

  abandon({ call }: Request, batch: SessionBatch): Failure {
    const error = { code: "cancelled", message: "The reply was no longer wanted." } as const;
    batch.add({ type: "model.error", call, error });
    return error;
  }

  /** A step that lists its tools gets a tool search only if a provider has refused so many. */
  #contextOf(
    { system, resultChars, schema }: Omit<ModelContext, "tools">,
    tools: string[] | undefined,
    { aside }: ModelCallOptions,
  ): ModelContext {
    const { writer, caller, toolSearch, activeAgent } = this.#deps;
    const { toolLimit: limit, agentTools } = activeAgent;
    const mustList = toolSearch === false || aside;
    const accepted = mustList ? Infinity : (writer.state.calls.maxTools ?? Infinity);
    const maxTools = toolSearch && !tools ? 0 : accepted;
    const always = typeof toolSearch === "object" ? toolSearch.always : [];
    return modelContextOf(caller.catalog, {
      system,
      resultChars,
      schema,
      tools,
      limit,
      agentTools,
      maxTools,
      always,
    });
  }

  /** Whether a tool search may replace this context's list. A call with no history sees no results. */
  #maySearch({ aside }: ModelCallOptions, { tools, search }: ModelContext): boolean {
    return this.#deps.toolSearch !== false && !aside && !search && tools.length > 0;
  }

  #prepare(context: ModelContext, batch: SessionBatch): void {
    const { writer, limits, closeDanglingToolCalls } = this.#deps;
    assertWithinBudget(writer.state, limits);
    closeDanglingToolCalls(batch);
    if (!writer.state.calls.projection.hasContext(context))
      batch.add({ type: "context", ...context });
  }

  /** Records a request for a summary if the step's own request does not fit, or else that request. */
  #requestWithin(room: number, options: ModelCallOptions, batch: SessionBatch): Request {
    const { projection } = this.#deps.writer.state.calls;
    const full = !options.aside && sizeOf(projection, options.prompt) > room * fullShare;
    const summarise = full ? planSummary(projection, room) : undefined;
    const chars = full && !summarise && planShortening(projection, room);
    // A cut that rests on a guess applies to one request only, so a wrong guess loses nothing. If
    // the provider then says that the request is still too long, the cut is made permanent.
    const shorten = (options.reduced && !options.shorten && chars) || undefined;
    if (chars && !shorten) batch.add({ type: "shortening", chars });
    return this.#request({ ...options, summarise, shorten }, batch);
  }

  #request(
    { model, prompt, aside, confined, summarise, reduced, shorten }: ModelCallOptions,
    batch: SessionBatch,
    approved?: ApprovedCall[],
  ): Request {
    const options = { model, prompt, aside, confined, summarise, reduced, shorten };
    const { projection } = this.#deps.writer.state.calls;
    const node = this.#deps.caller.catalog.modelRoute()?.node;
    return batch.add({
      type: "model.request",
      call: batch.nextCallId(),
      digest: projection.digest(options),
      beside: !projection.isComplete || undefined,
      node: node === systemNodes.model ? undefined : node,
      approved,
      ...options,
    });
  }

  #afterSummary(
    { request, openCall, entries }: EndedCall,
    summarise: SummaryRange,
    text: string,
  ): StepResult {
    const { calls } = this.#deps.writer.state;
    const next = (batch: SessionBatch): Request => {
      // A parallel step may have made room meanwhile.
      if (calls.projection.compactions === openCall.compactions)
        batch.add({
          type: "compaction",
          upTo: summarise.upTo,
          summary: summaryNotice(text, summarise),
        });
      this.#prepare(openCall.context, batch);
      return this.#requestWithin(summarise.chars / fullShare, request, batch);
    };
    return { entries, next };
  }

  /** Asks again with a tool search in place of the list. */
  #afterTooManyTools(
    { request, openCall: { context }, entries }: EndedCall,
    error: Failure,
    statedMax = Infinity,
  ): StepResult {
    const maxTools = Math.min(statedMax, context.tools.length - 1);
    const { call, confined, model = "" } = request;
    const { writer, windows } = this.#deps;
    const reason = `${error.message} Asking again with a tool search in place of the list.`;
    const tools = confined && context.tools.map(({ name }) => name);
    const next = (batch: SessionBatch): Request => {
      this.#prepare(this.#contextOf(context, tools, request), batch);
      return this.#requestWithin(roomIn(writer.state.calls, windows[model]), request, batch);
    };
    const retry = { type: "model.retry", call, reason, delayMs: 0 } as const;
    return { entries: [...entries, retry, { type: "model.error", call, error, maxTools }], next };
  }

  /** Records a failed call, and retries if there is a remedy. `usage` is that of a discarded reply. */
  #afterFailure(ended: EndedCall, failure: ModelFailure, usage?: Usage): StepResult {
    const { request, openCall, entries } = ended;
    const { call, summarise, reduced } = request;
    const { error, kind } = failure;
    const remedy = remedyFor(failure, request, openCall, this.#deps.writer.state.calls);
    if (remedy.type === "searchTools" && this.#maySearch(request, openCall.context))
      return this.#afterTooManyTools(ended, error);
    const isRefusal = kind === "refused" || kind === "badSummary";
    const failed = {
      type: "model.error",
      call,
      error,
      refused: isRefusal || undefined,
      usage,
    } as const;
    // After a refusal of unknown cause, nothing shows that the conversation needs a summary at all.
    const needsSummary = summarise && !(reduced && kind === "refused");
    const message = needsSummary
      ? `The conversation needs a summary, which failed. ${error.message}`
      : error.message;
    if (remedy.type === "none" || remedy.type === "searchTools")
      return { entries: [...entries, failed], error: { ...error, message } };

    const nextAction =
      remedy.type === "shrink" ? "Asking again with less." : "Going on without it.";
    const retry = {
      type: "model.retry",
      call,
      reason: `${message} ${nextAction}`,
      delayMs: 0,
    } as const;
    const next = (batch: SessionBatch): Request => {
      this.#prepare(openCall.context, batch);
      if (remedy.type !== "shrink")
        return this.#request({ ...request, summarise: undefined }, batch);
      const options = { ...request, reduced: remedy.guess || reduced };
      return this.#requestWithin(remedy.room, options, batch);
    };
    return { entries: [...entries, retry, failed], next };
  }

  async #callModel(
    { call: id, seq, node = systemNodes.model }: Request,
    { cancelToken, maySearch }: { cancelToken: CancelToken; maySearch: true | undefined },
    onProgress: (progress: ModelProgress) => void,
  ): Promise<Outcome> {
    const { writer, caller } = this.#deps;
    const request = { id, name: systemCalls.model, args: null, timeoutMs: modelTimeoutMs };
    const session = writer.state.stream.name;
    const options = {
      cancelToken,
      // The entries are taken as the call is sent, so that nothing holds them while the model works.
      argsFor: (): ModelArgs => ({
        session,
        position: seq,
        recent: writer.takeRecent(seq),
        maySearch,
      }),
      onProgress: (data: Json) => onProgress(data as ModelProgress),
    };
    let route = caller.catalog.modelRoute(node);
    if (!route) return { error: toFailure(caller.catalog.missingModelError()) };
    for (;;) {
      const outcome = await caller.call(request, { route, ...options });
      // A cluster has other model nodes, for when this one has failed or its machine has gone.
      const other = hasErrorCode(outcome, "provider_failed") && caller.catalog.modelRoute();
      if (!other || other.node === route.node) return outcome;
      route = other;
    }
  }
}

/** An error in `next` ends the turn, whereas a chart could retry after the step's own error. */
function endingTurn(call: string, error: Failure): StepResult {
  const next = (): never => {
    throw toError(error);
  };
  return { entries: [{ type: "model.error", call, error }], next };
}
