// Reads the chunks of an OpenAI-compatible stream. The SDK fails a whole reply for one chunk that is
// slightly out of form, and leaves out much that servers add. So `forSdk` hands it only the text,
// and `ChatChunks` reads the calls, the usage and the form of the reasoning from the original.

import { isObject, type Json, type JsonObject } from "../../../protocol/json.ts";
import type { Usage } from "../../../store/session/usage.ts";
import { firstAt } from "../dialects.ts";
import type { ReasoningForm } from "../request/reasoning.ts";
import { objectIn } from "./argument-text.ts";
import type { CallPiece } from "./call-assembler.ts";
import { usageFrom } from "./usage.ts";

/** Rewrites the data of one event. The SDK passes `original` on untouched, in a `raw` part. */
export function forSdk(data: string): string {
  const original = objectIn(data) as JsonObject | undefined;
  // A chunk that is damaged must fail the reply. Anything else, such as "ping", is a keep-alive.
  if (!original) return /^\s*[{[]/.test(data) ? data : '{"choices":[]}';
  const choices = objectsIn(original.choices);
  const { content, reasoning_content, reasoning, refusal } = objectOrEmpty(choices[0]?.delta);
  const text = {
    content: Array.isArray(content) ? content : stringOrEmpty(content),
    reasoning_content: stringOrEmpty(reasoning_content) || stringOrEmpty(reasoning),
    refusal,
  };
  const choice = {
    delta: text,
    finish_reason: choices.map(finishReasonOf).findLast(Boolean) ?? null,
  };
  return JSON.stringify({ choices: [choice], original });
}

export class ChatChunks {
  usage: Usage | undefined;
  /** Every word that the server gave for how the reply ended. */
  readonly finishReasons = new Set<string>();
  readonly upstreamFinishReasons = new Set<string>();
  readonly reasoningForm: ReasoningForm = {};
  /** How many characters of `reasoning_details` are buffered. */
  length = 0;
  /** A piece of a call came after the last reason to finish, so the reply may have gone on. */
  hasLatePieces = false;

  /** Returns the pieces of calls in a chunk that `forSdk` has rewritten. Throws the error in one. */
  read(rewritten: unknown): CallPiece[] {
    const chunk = objectOrEmpty(objectOrEmpty(rewritten).original);
    const choices = objectsIn(chunk.choices);
    const error = firstAt("errorAt", chunk) ?? choices[0]?.error;
    if (error) throw isObject(error) ? error : { ...chunk, message: error };
    if (chunk.object === "error") throw chunk;

    this.usage = usageOf(firstAt("usageAt", chunk)) ?? this.usage;
    const upstream = firstAt("upstreamEndingAt", chunk);
    if (upstream) this.upstreamFinishReasons.add(String(upstream));
    // Logos asks for one choice, but some gateways give the text and the calls a choice each.
    return choices.flatMap((choice) => this.#readChoice(choice));
  }

  #readChoice(choice: JsonObject): CallPiece[] {
    const delta = objectOrEmpty(choice.delta);
    this.#readReasoning(delta);
    const pieces = piecesIn(delta);
    const reason = finishReasonOf(choice);
    if (reason) this.finishReasons.add(reason);
    this.hasLatePieces = !reason && (this.hasLatePieces || pieces.length > 0);
    // The last chunk may hold the whole `message`, which states the calls again, or for the first time.
    const isLast = reason || !choice.delta;
    return isLast ? [...pieces, ...piecesIn(objectOrEmpty(choice.message))] : pieces;
  }

  #readReasoning({ content, reasoning, reasoning_content, reasoning_details }: JsonObject): void {
    const form = this.reasoningForm;
    if (reasoning_content) form.field = "reasoning_content";
    else if (reasoning) form.field = "reasoning";
    else if (objectsIn(content).some(({ type }) => type === "thinking")) form.field = "thinking";
    // DeepSeek wants the field back even when it was empty.
    else if (reasoning_content === "") form.field ??= "reasoning_content";
    for (const detail of objectsIn(reasoning_details)) {
      this.length += JSON.stringify(detail).length;
      form.details ??= [];
      addDetail(form.details, detail);
    }
  }
}

/**
 * OpenRouter streams the text of one detail in fragments, and its signature last. Their `index` is
 * often 0 throughout, so fragments are joined by their type, until a signature closes the detail.
 */
function addDetail(details: JsonObject[], detail: JsonObject): void {
  const last = details.at(-1);
  const field = /^reasoning\.(text|summary)$/.exec(String(detail.type))?.[1];
  if (!field || !last || last.type !== detail.type || last.signature) {
    details.push(detail);
    return;
  }
  const text = stringOrEmpty(last[field]) + stringOrEmpty(detail[field]);
  const given = Object.entries(detail).filter(([, value]) => value !== null);
  Object.assign(last, Object.fromEntries(given), { [field]: text });
}

function piecesIn({ tool_calls, function_call }: JsonObject): CallPiece[] {
  const calls = objectsIn(tool_calls);
  if (calls.length === 0 && isObject(function_call)) calls.push({ function: function_call });
  return calls.map(({ index, id, function: called, extra_content }) => {
    const { name, arguments: input } = objectOrEmpty(called);
    const { thought_signature } = objectOrEmpty(objectOrEmpty(extra_content).google);
    return {
      index: /^\d+$/.test(String(index)) ? Number(index) : undefined,
      id: String(id ?? ""),
      name: stringOrEmpty(name),
      // llama.cpp has sent the arguments as an object, in place of its JSON.
      input: typeof input === "string" ? input : input == null ? "" : JSON.stringify(input),
      extra: thought_signature ? { google: { thoughtSignature: thought_signature } } : undefined,
    };
  });
}

function usageOf(given: unknown): Usage | undefined {
  const counts = objectOrEmpty(given);
  const input = objectOrEmpty(counts.prompt_tokens_details);
  const usage = usageFrom({
    inputTokens: counts.prompt_tokens,
    outputTokens: counts.completion_tokens,
    total: counts.total_tokens,
    cachedInputTokens: firstAt("cachedTokensAt", counts),
    cacheWriteTokens: input.cache_write_tokens,
    reasoningTokens: objectOrEmpty(counts.completion_tokens_details).reasoning_tokens,
  });
  return usage.inputTokens + usage.outputTokens > 0 ? usage : undefined;
}

/** Some servers spell the absence of a reason as "" or "null". */
function finishReasonOf({ finish_reason }: JsonObject): string | undefined {
  return /^(null|none|)$/i.test(String(finish_reason ?? "")) ? undefined : String(finish_reason);
}

function objectsIn(value: Json | undefined): JsonObject[] {
  return [value].flat().filter(isObject) as JsonObject[];
}

function objectOrEmpty(value: unknown): JsonObject {
  return isObject(value) ? (value as JsonObject) : {};
}

function stringOrEmpty(value: unknown): string {
  return typeof value === "string" ? value : "";
}
