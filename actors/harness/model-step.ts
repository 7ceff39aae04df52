import type { AnyActorLogic } from "xstate";
import type { Caller } from "../../protocol/caller.ts";
import { type Failure, LogosError, messageOf, toError, toFailure } from "../../protocol/errors.ts";
import { type JsonObject, toJson } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { systemCalls } from "../../protocol/names.ts";
import { askedKey } from "../../store/projection.ts";
import type { Asking } from "../../store/session-calls.ts";
import {
  callsOf,
  type ModelContext,
  type ModelReply,
  type ModelRequest,
  type Part,
  type Question,
  type SessionBody,
  type ToolSpec,
  textOf,
} from "../../store/session-entries.ts";
import type { Entry } from "../../store/transcript.ts";
import type { ModelArgs, ModelProgress } from "../model/model.ts";
import type { Schema } from "../schema.ts";
import { expectWithinBudget, type Limits } from "./budget.ts";
import {
  fullShare,
  noticeOf,
  planShortening,
  planSummary,
  roomIn,
  sizeOf,
  type Window,
} from "./compaction.ts";
import type { Batch, SessionLog } from "./session-log.ts";
import {
  type Attempt,
  checkInput,
  type Opening,
  type Settlement,
  type StepRunner,
} from "./step-runner.ts";
import type { ModelInput, ModelOutput } from "./steps.ts";
import { StreamRecorder } from "./stream-recorder.ts";

interface Host {
  log: SessionLog;
  caller: Caller;
  system: string;
  limits: Limits;
  /** Of each model and its fallbacks, by name. The config's `model` is under "". */
  windows: Record<string, Window[]>;
  schemas: Map<AnyActorLogic, Schema>;
  answerNeglected(batch: Batch): void;
}

type Request = Entry<ModelRequest>;

/** Covers every retry of one call. A stalled stream is caught much sooner, by the model node. */
const modelTimeoutMs = 60 * 60_000;

/** One step may take several calls: a summary to make room, and then its own question. */
export class ModelStep implements StepRunner<Request> {
  readonly #host: Host;

  constructor(host: Host) {
    this.#host = host;
  }

  open({ logic, input }: Opening, batch: Batch): Request {
    const { log, limits, windows, schemas } = this.#host;
    const { parent, calls } = log.fold;
    const form = schemas.get(logic);
    const schema = form && forModels(form.schema);
    const {
      model = parent?.model,
      system = parent?.system ?? this.#host.system,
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
    const question: Question = {
      model,
      prompt: prompt && (toJson(prompt, "The prompt") as string),
      aside: !history || undefined,
      confined: tools ? true : undefined,
    };
    const context = {
      system,
      tools: this.#toolsOf(tools),
      resultChars: limits.resultChars,
      schema,
    };
    this.#prepare(toJson(context, "The model's context") as ModelContext, batch);
    return this.#requestWithin(roomIn(calls, windows[model ?? ""]), question, batch);
  }

  async run(request: Request, { logic, signal }: Attempt): Promise<Settlement> {
    const { log, schemas } = this.#host;
    const { call, summarise, aside } = request;
    const asking = log.fold.calls.asking.get(call) as Asking;
    const quiet = !!(summarise ?? aside ?? asking.context.schema) || undefined;
    const recorder = new StreamRecorder(log, call);
    const outcome = await this.#ask(request, signal, (progress) => {
      if (!quiet || "retry" in progress) recorder.hear(progress);
    });
    const entries = recorder.take();
    if ("error" in outcome) {
      const { error } = outcome;
      if (error.code === "storage_failed") throw toError(error);
      entries.push({ type: "model.error", call, error });
      return this.#afterFailure(request, asking, error, entries);
    }
    const reply = outcome.result as ModelReply;
    const parts = reply.parts.map((part) => confine(part, request, asking.context));
    entries.push({ type: "model.reply", call, ...reply, parts, quiet });
    if (summarise) return this.#afterSummary(request, asking, textOf(parts), entries);
    const schema = schemas.get(logic);
    if (schema) return { entries, ...(await structured(textOf(parts), schema)) };
    const calls = callsOf(parts).flatMap(({ name, args, flaw }, i) =>
      aside && flaw ? [] : [{ name, args, asked: aside ? undefined : askedKey(request.seq, i) }],
    );
    const result: ModelOutput = { text: textOf(parts), calls, finish: reply.finish };
    return { entries, result: toJson(result, "The model's reply") };
  }

  abandon({ call }: Request, batch: Batch): void {
    const error = { code: "cancelled", message: "The reply was no longer wanted." } as const;
    batch.add({ type: "model.error", call, error });
  }

  #toolsOf(names: string[] | undefined): ToolSpec[] {
    const { catalog } = this.#host.caller;
    for (const name of names ?? []) catalog.tool(name);
    return catalog
      .tools()
      .filter(({ name }) => names?.includes(name) ?? true)
      .map(({ name, description = "", input }) => ({
        name,
        description,
        input: forModels(input),
      }));
  }

  #prepare(context: ModelContext, batch: Batch): void {
    const { log, limits, answerNeglected } = this.#host;
    expectWithinBudget(log.fold, limits);
    answerNeglected(batch);
    const { projection } = log.fold.calls;
    const same = JSON.stringify(context) === JSON.stringify(projection.context);
    if (!same) batch.add({ type: "context", ...context });
  }

  /** Asks for a summary if the question does not yet fit, and otherwise asks the question. */
  #requestWithin(room: number, question: Question, batch: Batch): Request {
    const { projection } = this.#host.log.fold.calls;
    const full = !question.aside && sizeOf(projection, question.prompt) > room * fullShare;
    const summarise = full ? planSummary(projection, room) : undefined;
    const chars = full && !summarise && planShortening(projection, room);
    if (chars) batch.add({ type: "shortening", chars });
    return this.#request({ ...question, summarise }, batch);
  }

  #request({ model, prompt, aside, confined, summarise }: Question, batch: Batch): Request {
    const question = { model, prompt, aside, confined, summarise };
    const { projection } = this.#host.log.fold.calls;
    return batch.add({
      type: "model.request",
      call: batch.nextCallId(),
      digest: projection.digest(question),
      beside: !projection.whole || undefined,
      ...question,
    });
  }

  #afterSummary(
    request: Request,
    asking: Asking,
    text: string,
    entries: SessionBody[],
  ): Settlement {
    const { calls } = this.#host.log.fold;
    const { summarise = { upTo: 0, chars: 0 } } = request;
    if (!text.trim())
      return this.#afterFailure(
        request,
        asking,
        { code: "model_failed", message: "The model wrote none." },
        entries,
      );
    const next = (batch: Batch): Request => {
      // A parallel step may have made room meanwhile.
      if (calls.projection.compactions === asking.compactions)
        batch.add({ type: "compaction", upTo: summarise.upTo, summary: noticeOf(text, summarise) });
      this.#prepare(asking.context, batch);
      return this.#requestWithin(summarise.chars / fullShare, request, batch);
    };
    return { entries, next };
  }

  /** A provider's refusal shows that the window holds less than was sent, whatever the config says. */
  #afterFailure(
    request: Request,
    asking: Asking,
    error: Failure,
    entries: SessionBody[],
  ): Settlement {
    const { projection } = this.#host.log.fold.calls;
    const { summarise, aside, prompt } = request;
    const again = (ask: (batch: Batch) => Request): Settlement => ({
      entries,
      next: (batch) => {
        this.#prepare(asking.context, batch);
        return ask(batch);
      },
    });
    const room = (summarise?.chars ?? asking.bytes) * fullShare;
    const gains = planSummary(projection, room) ?? planShortening(projection, room);
    if (error.code === "context_full" && !aside && gains)
      return again((batch) => this.#requestWithin(room, request, batch));
    if (!summarise) return { entries, error };
    // The summary was only a precaution, if the question still fits without it.
    if (error.code === "model_failed" && sizeOf(projection, prompt) <= summarise.chars / fullShare)
      return again((batch) => this.#request({ ...request, summarise: undefined }, batch));
    const message = `The conversation needs a summary, which failed. ${error.message}`;
    return { entries, error: { ...error, message } };
  }

  async #ask(
    { call: id, seq }: Request,
    signal: AbortSignal,
    onProgress: (progress: ModelProgress) => void,
  ): Promise<Outcome> {
    const { log, caller } = this.#host;
    const name = systemCalls.model;
    const route = caller.catalog.route(name);
    if (!route) return { error: toFailure(caller.catalog.missingModel()) };
    const args: ModelArgs = {
      session: log.fold.stream.name,
      position: seq,
      recent: log.takeRecent(seq),
    };
    return caller.call(
      { id, name, args, timeoutMs: modelTimeoutMs },
      { route, signal, onProgress: (data) => onProgress(data as ModelProgress) },
    );
  }
}

/** Some providers refuse a schema that names its dialect. */
function forModels(
  { $schema: _, ...schema }: JsonObject = { type: "object", properties: {} },
): JsonObject {
  return schema;
}

/** A model can name a tool that it was not offered. */
function confine(part: Part, { confined }: Question, { tools }: ModelContext): Part {
  if (!confined || part.type !== "call" || tools.some(({ name }) => name === part.name))
    return part;
  const offered = tools.map(({ name }) => name).join(", ") || "none";
  return { ...part, flaw: `That tool cannot be used here. The tools are: ${offered}.` };
}

async function structured(text: string, schema: Schema): Promise<Outcome> {
  try {
    const [, json = text] = /^\s*```\w*\s*\n(.*)```\s*$/s.exec(text) ?? [];
    return { result: toJson(await schema.parse(JSON.parse(json)), "The model's reply") };
  } catch (error) {
    const prefix = error instanceof SyntaxError ? "The model's reply is not JSON: " : "";
    return { error: { code: "invalid_output", message: prefix + messageOf(error) } };
  }
}
