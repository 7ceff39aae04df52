// Asks one model of the AI SDK for one reply. A request that is refused for its form is made again at
// once in another, and a reply that is unclear is asked for once more. Waiting and retrying after
// other failures is left to the caller.

import type { LanguageModelV3, SharedV3Warning } from "@ai-sdk/provider";
import { untilAborted } from "../../../protocol/async/cancel-token.ts";
import { hasCode } from "../../../protocol/errors.ts";
import { maxToolsFor } from "../dialects.ts";
import {
  type CheckedReply,
  type Model,
  Refusal,
  type ReplyRequest,
  Retryable,
  TooManyTools,
} from "../model.ts";
import { withNote } from "../notes.ts";
import { overflowOf } from "../reply/overflow.ts";
import { ReplyReader } from "../reply/reply-reader.ts";
import { type Adjustment, AdjustmentNeeded, adjustmentsOfScope } from "../request/adjustments.ts";
import { OfferedTools } from "../request/offered-tools.ts";
import {
  adjusted,
  buildRequest,
  nextForm,
  type RequestForm,
  type RequestSettings,
} from "../request/request-form.ts";
import type { Endpoint } from "./endpoint.ts";
import { currentExchange, Exchange } from "./exchange.ts";
import { classify, errorTextOf, mayBeAboutForm } from "./failures.ts";

export interface SdkSettings extends Omit<RequestSettings, "origin"> {
  maxRetries: number;
  idleTimeoutMs: number;
  normalFinishReasons?: string[];
}

export interface SdkProvider {
  sdk: Pick<LanguageModelV3, "provider" | "doStream">;
  origin: string;
  endpoint: Endpoint;

  presets?: Adjustment[];
}

type ExchangeResult = { reply: CheckedReply; doubt?: string };

/** A provider names one bad tool at a time, so a request may need several changes. */
const maxFormChanges = 32;
const maxDemotions = 4096;
const maxWarnings = 100;

export class SdkModel implements Model {
  readonly maxRetries: number;
  readonly maxOutputTokens: number | undefined;
  readonly #provider: SdkProvider;
  readonly #settings: SdkSettings & RequestSettings;
  readonly #warned = new Set<string>();
  /** The form that this model has been found to need, from which every session's requests start. */
  #usualForm: RequestForm;
  /** The most tools that the provider is known to take, so that a longer list is never sent. */
  #maxTools: number;

  constructor(sdkProvider: SdkProvider, settings: SdkSettings) {
    this.maxRetries = settings.maxRetries;
    this.maxOutputTokens = settings.maxOutputTokens;
    this.#provider = sdkProvider;
    this.#maxTools = maxToolsFor(sdkProvider.origin);
    this.#settings = { ...settings, origin: sdkProvider.origin };
    this.#usualForm = { adjustments: new Set(sdkProvider.presets), demotions: new Map() };
  }

  async reply(request: ReplyRequest): Promise<CheckedReply> {
    this.#assertTakesTools(request);
    let form = this.#usualForm;
    const remedies: string[] = [];
    for (let doubted = false; ; ) {
      try {
        const { reply, doubt } = await this.#exchange(request, form);
        if (!doubt || doubted) return this.#keepForm(reply, form, remedies);
        doubted = true;
        request.onRestart(`${doubt} Asking again.`);
      } catch (error) {
        if (error instanceof AdjustmentNeeded && !form.adjustments.has(error.adjustment)) {
          form = adjusted(form, error.adjustment);
          continue;
        }
        const failure = classify(error, this.#provider.endpoint);
        if (failure instanceof TooManyTools) {
          this.#maxTools = failure.maxTools;
          throw failure;
        }
        const guess = failure instanceof Refusal && !failure.objectsToContent;
        const mendable = mayBeAboutForm(error) && !hasCode(failure, "context_full");
        const change =
          mendable && nextForm(request, this.#settings, form, { words: errorTextOf(error), guess });
        if (!change || remedies.length >= maxFormChanges) throw failure;
        form = change.form;
        remedies.push(`${failure.message} ${change.remedy}`);
        request.onRestart(remedies.at(-1) ?? "");
      }
    }
  }

  #assertTakesTools({ context: { tools } }: ReplyRequest): void {
    const maxTools = this.#maxTools;
    if (tools.length <= maxTools) return;
    const { host } = this.#provider.endpoint;
    throw new TooManyTools(
      `${host} takes at most ${maxTools} tools, and there are ${tools.length}.`,
      maxTools,
    );
  }

  /** Makes later requests start from a form that has worked, each change within its own scope. */
  #keepForm(reply: CheckedReply, form: RequestForm, remedies: string[]): CheckedReply {
    if (remedies.length === 0) return reply;
    for (const remedy of remedies) this.#warn(remedy);
    const made = (scope: "model" | "session"): Adjustment[] =>
      adjustmentsOfScope(scope).filter((each) => form.adjustments.has(each));
    const demotions = [...this.#usualForm.demotions, ...form.demotions].slice(-maxDemotions);
    this.#usualForm = {
      ...adjusted(this.#usualForm, ...made("model")),
      demotions: new Map(demotions),
    };
    const conceded = made("session");
    return conceded.length > 0 ? withNote(reply, { conceded }) : reply;
  }

  async #exchange(request: ReplyRequest, form: RequestForm): Promise<ExchangeResult> {
    const { idleTimeoutMs } = this.#settings;
    const controller = new AbortController();
    const stall = (): void =>
      controller.abort(new Retryable(`The model sent nothing for ${idleTimeoutMs} ms.`));
    const idle = setTimeout(stall, idleTimeoutMs);
    const signal = AbortSignal.any([request.signal, controller.signal]);
    try {
      const streaming = this.#stream({ ...request, signal }, form, () => idle.refresh());
      return await untilAborted(streaming, signal);
    } finally {
      clearTimeout(idle);
      controller.abort();
    }
  }

  async #stream(
    request: ReplyRequest,
    form: RequestForm,
    onActivity: () => void,
  ): Promise<ExchangeResult> {
    const { sdk, origin } = this.#provider;
    const { provider, normalFinishReasons = [] } = this.#settings;
    const { call, body } = buildRequest(request, this.#settings, form);
    const exchange = new Exchange(body, call.maxOutputTokens, onActivity);
    const chatChunks = provider === "openai-compatible";
    const options = {
      ...call,
      includeRawChunks: true,
      abortSignal: request.signal,
    };
    const { stream } = await currentExchange.run(exchange, () => sdk.doStream(options));

    const { inexactArguments } = exchange;
    const tools = OfferedTools.of(request.context.tools);
    const reader = new ReplyReader({
      origin,
      tools,
      chatChunks,
      requiresEnding: /\.responses$|^google\./.test(sdk.provider),
      normalFinishReasons,
      inexactArguments,
    });
    for await (const part of stream) {
      // A module's stream may not heed the signal, and its text must not reach a later attempt.
      request.signal.throwIfAborted();
      onActivity();
      reader.add(part);
      if (part.type === "text-delta") request.onText(part.delta);
      if (part.type === "reasoning-delta") request.onText(part.delta, "reasoning");
      if (part.type === "stream-start")
        for (const warning of part.warnings ?? []) this.#warn(textOf(warning));
    }
    const read = reader.result();
    const { outputLimit } = exchange;
    const overflow = overflowOf(read, { view: request, prompt: call.prompt, outputLimit });
    if (overflow) this.#warn(overflow.reason);
    const reply =
      read.ending === "refused" ? withNote(read.reply, { inputRefused: true }) : read.reply;
    return { reply: { ...reply, overflow }, doubt: read.doubt };
  }

  /** Writes each warning once to the model node's log. */
  #warn(text: string): void {
    if (this.#warned.has(text) || this.#warned.size >= maxWarnings) return;
    this.#warned.add(text);
    console.error(`${this.#provider.endpoint.model}: ${text}`);
  }
}

/** A warning is the only way in which the SDK tells of a setting that it has dropped or changed. */
function textOf(warning: SharedV3Warning): string {
  const { message, details, feature } = warning as Record<string, string | undefined>;
  return message ?? details ?? `${feature ?? "a setting"} is not supported`;
}
