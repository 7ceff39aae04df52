import type { LanguageModelV3FinishReason, LanguageModelV3StreamPart } from "@ai-sdk/provider";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject, type JsonObject, maxValueBytes, toJson } from "../../protocol/json.ts";
import type { ModelReply, Part } from "../../store/session-entries.ts";
import { type CallDelta, CallDeltas, type RawCall } from "./call-deltas.ts";
import { Retryable } from "./model.ts";

type Prose = Extract<Part, { text: string }>;
type Finish = Extract<LanguageModelV3StreamPart, { type: "finish" }>;
type Chunk = {
  choices?: {
    delta?: { tool_calls?: CallDelta[]; reasoning?: string; reasoning_content?: string };
  }[];
};

const finishes: Partial<Record<LanguageModelV3FinishReason["unified"], ModelReply["finish"]>> = {
  stop: "stop",
  "tool-calls": "calls",
  length: "length",
  "content-filter": "filtered",
};

/** Turns the parts of one streamed response into a reply. */
export class ReplyReader {
  readonly #pieces: (Prose | RawCall)[] = [];
  readonly #open = new Map<string, Prose>();
  /** Present for OpenAI-style streams, whose calls are assembled here and not by the SDK. */
  readonly #deltas: CallDeltas | undefined;
  #reasoningField: JsonObject | undefined;
  #finish: Finish | undefined;
  #chars = 0;

  constructor(openAiStyle: boolean) {
    this.#deltas = openAiStyle ? new CallDeltas() : undefined;
  }

  add(part: LanguageModelV3StreamPart): void {
    if ("delta" in part) this.#chars += part.delta.length;
    if (this.#chars > maxValueBytes) {
      throw new LogosError(
        "too_large",
        `The model's reply is over ${maxValueBytes / 2 ** 20} MiB.`,
      );
    }
    switch (part.type) {
      case "text-start":
      case "reasoning-start":
      case "text-delta":
      case "reasoning-delta":
      case "text-end":
      case "reasoning-end":
        this.#addProse(part);
        break;
      case "tool-call": {
        // One that the provider has run itself must not be run here too.
        if (this.#deltas || part.providerExecuted) break;
        const extra = part.providerMetadata as JsonObject | undefined;
        this.#pieces.push({ id: part.toolCallId, name: part.toolName, input: part.input, extra });
        break;
      }
      case "raw":
        this.#addChunk(part.rawValue as Chunk | undefined);
        break;
      case "finish":
        this.#finish = part;
        break;
      case "error":
        throw part.error;
    }
  }

  reply(origin: string): ModelReply {
    if (!this.#finish) throw new Retryable("The model's stream ended before its reply did.");
    const { finishReason, usage } = this.#finish;
    // Version 2 of the SDK's interface has the reason and the counts bare.
    const reason = finishReason.unified ?? finishReason;
    if (reason === "error" || finishReason.raw === "error")
      throw new Retryable(
        `The model's reply ended in an error (${finishReason.raw ?? "unnamed"}).`,
      );
    const finish = finishes[reason] ?? "other";
    const count = (tokens: { total?: number } | number | undefined): number =>
      (typeof tokens === "number" ? tokens : tokens?.total) || 0;
    const pieces = [...this.#pieces, ...(this.#deltas?.calls ?? [])];
    const parts = pieces
      .map((piece, i) =>
        "input" in piece ? toCall(piece, finish, i === pieces.length - 1) : piece,
      )
      .filter((part) => part.type === "call" || part.text || part.extra);
    return {
      parts,
      finish,
      usage: { inputTokens: count(usage.inputTokens), outputTokens: count(usage.outputTokens) },
      origin,
    };
  }

  #addProse(
    part: Extract<LanguageModelV3StreamPart, { type: `${"text" | "reasoning"}-${string}` }>,
  ): void {
    const type = part.type.startsWith("text") ? "text" : "reasoning";
    const key = `${type} ${part.id}`;
    let prose = this.#open.get(key);
    if (!prose || part.type.endsWith("start")) {
      prose = { type, text: "", extra: type === "reasoning" ? this.#reasoningField : undefined };
      this.#open.set(key, prose);
      this.#pieces.push(prose);
    }
    if ("delta" in part) prose.text += part.delta;
    if (part.providerMetadata)
      prose.extra = { ...prose.extra, ...(part.providerMetadata as JsonObject) };
  }

  #addChunk(chunk: Chunk | undefined): void {
    const delta = chunk?.choices?.[0]?.delta;
    if (delta?.reasoning && !delta.reasoning_content) this.#reasoningField = { field: "reasoning" };
    for (const call of delta?.tool_calls ?? []) this.#deltas?.add(call);
  }
}

function toCall(
  { id, name, input, extra }: RawCall,
  finish: ModelReply["finish"],
  last: boolean,
): Part {
  const flawed = (flaw: string): Part => ({ type: "call", id, name, args: {}, flaw, extra });
  if (finish === "filtered")
    return flawed("The provider stopped this reply, so the call was not run.");
  const maybeCutOff = finish === "length" && last;
  const cutOff = "The reply was cut off in the middle of this call, so it was not run.";
  try {
    const args: unknown = JSON.parse(input.trim() || "{}");
    if (!isObject(args)) throw new Error("they must be a JSON object");
    // No arguments means none, unless the reply ended before they could begin.
    if (maybeCutOff && Object.keys(args).length === 0) return flawed(cutOff);
    return { type: "call", id, name, args: toJson(args, "the input"), extra };
  } catch (error) {
    return flawed(
      maybeCutOff
        ? cutOff
        : `The arguments are not valid, so the call was not run: ${messageOf(error)}`,
    );
  }
}
