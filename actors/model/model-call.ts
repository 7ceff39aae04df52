// Answers one call from a harness to the model node. It retries a model, goes on to that model's
// fallbacks, and then withholds earlier messages if the session's last turn was refused too.

import { isDeepStrictEqual } from "node:util";
import { createActor, toPromise } from "xstate";
import type { CancelToken } from "../../protocol/async/cancel-token.ts";
import { type Failure, LogosError, messageOf, toFailure } from "../../protocol/errors.ts";
import { toJson } from "../../protocol/json.ts";
import {
  callsOf,
  type ModelRequest,
  type Part,
  type SummaryRange,
  summaryShare,
  type ToolSpec,
  textOf,
} from "../../store/session/entries.ts";
import type { SessionState } from "../../store/session/state.ts";
import { decodeArguments } from "../input-schema/for-models/decode-arguments.ts";
import {
  type CheckedReply,
  type Model,
  type ModelAnswer,
  type ModelProgress,
  Refusal,
  type RefusalCause,
  type ReplyRequest,
  ServerError,
  TooManyTools,
  type View,
} from "./model.ts";
import { noteIn, withNote } from "./notes.ts";
import { withCost } from "./reply/usage.ts";
import { retryMachine } from "./retry-machine.ts";
import { buildModelView, excerptOf } from "./view.ts";
import { type WithholdingLevel, withhold, withholdingLevels } from "./withholding.ts";

/** A reply that is being received. A harness that joins late is sent its text so far. */
export interface ReplyInProgress {
  report(progress: ModelProgress): void;
  attempt: string;
  text: string;
  reasoning: string;
}

interface ModelCallDeps {
  /** The models by name. The config's `model` is under "". */
  models: Map<string, Model>;
  /** The session, up to the request. */
  state: SessionState;
  request: ModelRequest;
  maySearch: boolean;
  live: ReplyInProgress;
  cancelToken: CancelToken;
  /** Returns an id that no attempt has had, in this process or in any other. */
  nextAttemptId(): string;
}

type ModelOutcome = { result: ModelAnswer } | { error: Failure };

const maxCallsInReply = 256;
const excerptAfterTurns = 2;
const fewerToolsAdvice =
  'Offer it fewer, with "toolSearch", or with the "tools" of an MCP server or of a model step.';
const stoppedReply = "The provider stopped the model's reply.";

export class ModelCallRunner {
  readonly #deps: ModelCallDeps;

  constructor(call: ModelCallDeps) {
    this.#deps = call;
  }

  async answer(): Promise<ModelOutcome> {
    const { summarise, shorten } = this.#deps.request;
    const answered = await this.#askWithholding();
    if (summarise) return this.#summaryOrExcerpt(answered, summarise);
    const reply = replyIn(answered);
    return reply && shorten ? { result: withNote(reply, { shortened: shorten }) } : answered;
  }

  /** Falls back on an excerpt once the model has failed for several turns to write a summary. */
  #summaryOrExcerpt(answered: ModelOutcome, { upTo, chars }: SummaryRange): ModelOutcome {
    const { projection, refusedTurns } = this.#deps.state.calls;
    const reply = replyIn(answered);
    // A provider that refuses the request itself may be refusing everything, as for want of credit.
    if (!reply || refusedTurns < excerptAfterTurns) return answered;
    if (reply.finish === "stop" && textOf(reply.parts).trim()) return answered;
    this.#reportRetry("The model gave no summary, so an excerpt is used in its place.");
    const messages = withhold(projection.messages).slice(0, upTo);
    const text = excerptOf(messages, Math.floor(chars * summaryShare), 1 / upTo);
    const { usage } = reply;
    return { result: { parts: [{ type: "text", text }], finish: "stop", usage, origin: "logos" } };
  }

  async #askWithholding(): Promise<ModelOutcome> {
    const { state, request } = this.#deps;
    const name = request.model ?? "";
    const first = await this.#askWithFallbacks(name, undefined);
    let refusal = refusalIn(first);
    if (refusal === undefined) return first;

    const messages = state.calls.projection.shown(request);
    let refusedMessages = withhold(messages);
    for (const withheld of Object.keys(withholdingLevels) as WithholdingLevel[]) {
      const { afterTurns, remedy } = withholdingLevels[withheld];
      const fewer = withhold(messages, withheld);
      if (state.calls.refusedTurns < afterTurns || isDeepStrictEqual(fewer, refusedMessages))
        continue;
      this.#reportRetry(`${refusal} Asking again without ${remedy}.`);
      const next = await this.#askWithFallbacks(name, withheld);
      [refusal, refusedMessages] = [refusalIn(next), fewer];
      if (refusal !== undefined) continue;
      const reply = replyIn(next);
      return reply ? { result: withNote(reply, { withheld }) } : next;
    }
    return first;
  }

  async #askWithFallbacks(
    name: string,
    withheld: WithholdingLevel | undefined,
  ): Promise<ModelOutcome> {
    const { models, state, request } = this.#deps;
    const model = models.get(name);
    if (!model) {
      const missing = name ? `"models" has no "${name}"` : '"model" is not set';
      return { error: { code: "model_failed", message: `The config's ${missing}.` } };
    }
    const { maxOutputTokens, fallback } = model;
    const view = buildModelView(state, request, { model: name, maxOutputTokens, withheld });
    const own = await this.#askWithRetries(model, view);
    const reason = refusalIn(own) ?? failureIn(own);
    if (!fallback || reason === undefined) return own;

    this.#reportRetry(`${reason} Falling back to "${fallback}".`);
    const other = await this.#askWithFallbacks(fallback, withheld);
    const [ownReply, otherReply] = [replyIn(own), replyIn(other)];
    if (otherReply && ownReply && noteIn(ownReply).inputRefused)
      return { result: withNote(otherReply, { inputRefused: true }) };
    // A fallback that is merely down must not hide a refusal, which a smaller request may avoid.
    return refusalIn(own) && failureIn(other) ? own : other;
  }

  async #askWithRetries(model: Model, view: View): Promise<ModelOutcome> {
    const { live, cancelToken } = this.#deps;
    let lastError: unknown;
    try {
      cancelToken.throwIfAborted();
      return { result: await cancelToken.race(this.#attempt(model, view, cancelToken)) };
    } catch (error) {
      if (cancelToken.reason) return { error: toFailure(cancelToken.reason) };
      lastError = error;
    }
    const retries = createActor(retryMachine, {
      input: {
        error: lastError,
        maxRetries: model.maxRetries,
        attempt: (signal) =>
          this.#attempt(model, view, { signal }).catch((error) => {
            lastError = error;
            throw error;
          }),
        onRetry: (retry) => live.report({ retry }),
      },
    });
    const ended = toPromise(retries);
    retries.start();
    cancelToken.onAbort((reason) => {
      if (retries.getSnapshot().status === "active") retries.send({ type: "abort", reason });
    });
    const answered = (await ended) as ModelOutcome;
    if ("result" in answered || cancelToken.reason) return answered;
    if (lastError instanceof TooManyTools) {
      const { error } = answered;
      return this.#deps.maySearch
        ? { result: { refused: error, cause: "tools", maxTools: lastError.maxTools } }
        : { error: { ...error, message: `${error.message} ${fewerToolsAdvice}` } };
    }
    const cause = refusalCauseOf(lastError);
    return cause ? { result: { refused: answered.error, cause } } : answered;
  }

  /** `cancel.signal` is read only if the model asks for it, because a token then has to create it. */
  async #attempt(model: Model, view: View, cancel: { signal: AbortSignal }): Promise<ModelAnswer> {
    let stream = this.#newTextStream();
    const onText: ReplyRequest["onText"] = (text, type) => stream(text, type);
    const onRestart = (reason: string): void => {
      this.#reportRetry(reason);
      stream = this.#newTextStream();
    };
    const reply = await model.reply({
      onText,
      onRestart,
      get signal() {
        return cancel.signal;
      },
      ...view,
    });
    const usage = model.prices ? withCost(reply.usage, model.prices) : reply.usage;
    return checked({ ...reply, usage }, view.context.tools);
  }

  /** Begins the reply's text again, and gives the function that passes each piece of it on. */
  #newTextStream(): ReplyRequest["onText"] {
    const { live, nextAttemptId } = this.#deps;
    const attempt = nextAttemptId();
    Object.assign(live, { attempt, text: "", reasoning: "" });
    const pendingHalf = { text: "", reasoning: "" };
    return (piece, type = "text") => {
      // Half of a surrogate pair would not survive the wire, so it waits for the other half.
      const [, whole = "", half = ""] =
        /^(.*?)([\ud800-\udbff]?)$/s.exec(pendingHalf[type] + piece) ?? [];
      pendingHalf[type] = half;
      const text = whole.toWellFormed();
      live.report({
        attempt,
        offset: live[type].length,
        text,
        ...(type === "reasoning" && { reasoning: true }),
      });
      live[type] += text;
    };
  }

  #reportRetry(reason: string): void {
    this.#deps.live.report({ retry: { reason, delayMs: 0 } });
  }
}

function checked(reply: CheckedReply, tools: ToolSpec[]): CheckedReply {
  if (callsOf(reply.parts).length > maxCallsInReply)
    throw new LogosError("too_large", `The model made over ${maxCallsInReply} calls in one reply.`);
  const decoded = { ...reply, parts: reply.parts.map((part) => withDecodedArguments(part, tools)) };
  const noted = reply.finish === "filtered" ? withNote(decoded, { stopped: true }) : decoded;
  return toJson(noted, "The model's reply") as CheckedReply;
}

function withDecodedArguments(part: Part, tools: ToolSpec[]): Part {
  if (part.type !== "call") return part;
  const tool = tools.find(({ name }) => name === part.name);
  try {
    return tool ? { ...part, args: decodeArguments(part.args, tool.input) } : part;
  } catch (error) {
    return { ...part, flaw: `The call was not run. ${messageOf(error)}` };
  }
}

function replyIn(answered: ModelOutcome): CheckedReply | undefined {
  return "result" in answered && !("refused" in answered.result) ? answered.result : undefined;
}

/** Why the provider would not answer, if it refused the conversation or stopped the reply. */
function refusalIn(answered: ModelOutcome): string | undefined {
  if ("error" in answered) return undefined;
  const { result } = answered;
  if ("refused" in result)
    return /^(content|unknown)$/.test(result.cause) ? result.refused.message : undefined;
  return result.finish === "filtered" ? stoppedReply : undefined;
}

/** Why the model gave no answer, if it is down or wrongly set up. */
function failureIn(answered: ModelOutcome): string | undefined {
  if ("error" in answered)
    return answered.error.code === "model_failed" ? answered.error.message : undefined;
  const { result } = answered;
  return "refused" in result && result.cause === "serverError" ? result.refused.message : undefined;
}

function refusalCauseOf(error: unknown): RefusalCause | undefined {
  if (error instanceof Refusal) return error.objectsToContent ? "content" : "unknown";
  return error instanceof ServerError ? "serverError" : undefined;
}
