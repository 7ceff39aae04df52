import type { Caller } from "../../protocol/caller.ts";
import { toError, toFailure } from "../../protocol/errors.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { systemCalls } from "../../protocol/names.ts";
import {
  callsOf,
  type ModelContext,
  type ModelReply,
  type ModelRequest,
  type SessionBody,
  textOf,
} from "../../store/session-entries.ts";
import type { Entry } from "../../store/transcript.ts";
import type { ModelArgs, ModelProgress } from "../model/model.ts";
import type { Batch, SessionLog } from "./session-log.ts";
import type { ModelOutput, Settlement, StepRunner } from "./steps.ts";

interface Host {
  log: SessionLog;
  caller: Caller;
  system: string;
  resultChars: number;
}

/** Covers every retry of one call. A stalled stream is caught much sooner, by the model node. */
const modelTimeoutMs = 60 * 60_000;
const textBatchMs = 50;

export class ModelStep implements StepRunner<Entry<ModelRequest>> {
  readonly #host: Host;

  constructor(host: Host) {
    this.#host = host;
  }

  open(_: unknown, batch: Batch): Entry<ModelRequest> {
    const { log, caller, system, resultChars } = this.#host;
    const { projection } = log.fold;
    const tools = caller.catalog.tools().map(({ name, description = "", input }) => ({
      name,
      description,
      input: input ?? { type: "object", properties: {} },
    }));
    const context: ModelContext = { system, tools, resultChars };
    if (JSON.stringify(context) !== JSON.stringify(projection.context)) {
      batch.add({ type: "context", ...context });
    }
    return batch.add({
      type: "model.request",
      call: batch.nextCallId(),
      digest: projection.digest,
    });
  }

  async run(
    { call, seq }: Entry<ModelRequest>,
    { signal }: { signal: AbortSignal },
  ): Promise<Settlement> {
    const recorder = new StreamRecorder(this.#host.log, call);
    const outcome = await this.#ask(call, seq, signal, recorder);
    const entries = recorder.take();
    if ("error" in outcome) {
      const { error } = outcome;
      if (error.code === "storage_failed") throw toError(error);
      return { entries: [...entries, { type: "model.error", call, error }], error };
    }
    const reply = outcome.result as ModelReply;
    const output: ModelOutput = {
      text: textOf(reply.parts),
      calls: callsOf(reply.parts).map(({ name, args, flaw }, asked) => ({
        name,
        args,
        asked,
        flaw,
      })),
      finish: reply.finish,
    };
    return { entries: [...entries, { type: "model.reply", call, ...reply }], output };
  }

  abandon({ call }: Entry<ModelRequest>, batch: Batch): void {
    const error = { code: "cancelled", message: "The turn ended." } as const;
    batch.add({ type: "model.error", call, error });
  }

  async #ask(
    id: string,
    position: number,
    signal: AbortSignal,
    recorder: StreamRecorder,
  ): Promise<Outcome> {
    const { log, caller } = this.#host;
    const name = systemCalls.model;
    const route = caller.catalog.route(name);
    if (!route) return { error: toFailure(caller.catalog.missingModel()) };
    const args: ModelArgs = { session: log.fold.stream.name, position };
    return caller.call(
      { id, name, args, timeoutMs: modelTimeoutMs },
      { route, signal, onProgress: (data) => recorder.hear(data as ModelProgress) },
    );
  }
}

/** Records a reply's text as it streams, in batches, with no gap and no repeat. */
class StreamRecorder {
  readonly #log: SessionLog;
  readonly #call: string;
  #heard: { attempt: string; chars: number };
  #waiting: SessionBody[] = [];
  #timer: NodeJS.Timeout | undefined;

  constructor(log: SessionLog, call: string) {
    this.#log = log;
    this.#call = call;
    this.#heard = { ...log.fold.streamed };
  }

  hear(progress: ModelProgress): void {
    const call = this.#call;
    if ("retry" in progress) {
      this.#waiting.push({ type: "model.retry", call, ...progress.retry });
    } else {
      const { attempt, offset } = progress;
      if (attempt !== this.#heard.attempt) this.#heard = { attempt, chars: 0 };
      // After a gap the rest is left to the reply, which holds all of the text.
      const text =
        offset > this.#heard.chars ? "" : progress.text.slice(this.#heard.chars - offset);
      if (!text) return;
      this.#heard.chars += text.length;
      const last = this.#waiting.at(-1);
      if (last?.type === "model.text" && last.attempt === attempt) last.text += text;
      else this.#waiting.push({ type: "model.text", call, attempt, text });
    }
    this.#timer ??= setTimeout(() => this.#flush(), textBatchMs);
  }

  /** The entries that have not yet been handed to the log. */
  take(): SessionBody[] {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    return this.#waiting.splice(0);
  }

  #flush(): void {
    const entries = this.take();
    this.#log.post((batch) => {
      if (this.#log.fold.open.has(this.#call)) for (const entry of entries) batch.add(entry);
    });
  }
}
