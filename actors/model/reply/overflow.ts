// Some servers do not refuse a conversation that is too long for their window. llama.cpp and vLLM cut
// the reply short, and Ollama drops the oldest messages without a word. Both show in the counts of
// tokens. The harness then compacts the session and asks again, as it does after a refusal.
import type { LanguageModelV3Prompt } from "@ai-sdk/provider";
import { countTolerance } from "../../../store/session/calls/calls.ts";
import type { ShownMessage } from "../../../store/session/conversation/projection.ts";
import type { Part } from "../../../store/session/entries.ts";
import type { Overflow, View } from "../model.ts";
import type { ReadReply } from "./reply-reader.ts";

/** No tokenizer gets more characters than this into a token, once runs of one character are joined. */
const maxCharsPerToken = 8;
/** Servers have no window smaller than this, so a lower count is no sign of a cut. */
const minWindowTokens = 900;
/** A server with no parser for reasoning leaves it in the text, and its template removes it again. */
const endOfThinking = "</think>";

export interface Sent {
  view: View;
  prompt: LanguageModelV3Prompt;
  /** The most tokens that the request let the model write, if it said. */
  outputLimit: number | undefined;
}

export function overflowOf(read: ReadReply, sent: Sent): Overflow | undefined {
  const { inputTokens, outputTokens } = read.reply.usage;
  if (read.ending === "window" || (read.ending === "length" && cutByWindow(read, sent))) {
    const tokens = inputTokens + outputTokens;
    const size = tokens > 0 ? `, at ${tokens} tokens` : "";
    const reason = `The reply was cut off at the end of the model's window${size}.`;
    return { tokens, reason: `${reason} Set "contextTokens" to no more than the server's window.` };
  }
  if (!lostMessages(read, sent)) return undefined;
  return {
    tokens: inputTokens,
    reason:
      `The server counted only ${inputTokens} tokens, so it seems to drop what does not fit its ` +
      'window. Set "contextTokens" to the size of that window.',
  };
}

/**
 * Whether the window, and not the limit on output, caused a `length` ending. If the request set no
 * limit, the provider's own is assumed to be a round number.
 */
function cutByWindow({ reply }: ReadReply, { outputLimit }: Sent): boolean {
  const { inputTokens, outputTokens } = reply.usage;
  if (inputTokens === 0) return false;
  if (outputLimit !== undefined) return outputTokens < outputLimit * 0.9;
  const total = inputTokens + outputTokens;
  const isRound = (count: number, unit: number): boolean => count > 2 && (count + 2) % unit <= 4;
  if (isRound(total, 1024)) return true;
  return total >= minWindowTokens / 2 && !isRound(outputTokens, 128) && !isRound(outputTokens, 100);
}

function lostMessages({ reply }: ReadReply, { view, prompt }: Sent): boolean {
  const { inputTokens } = reply.usage;
  if (inputTokens < minWindowTokens) return false;
  const texts = prompt.flatMap(textsIn);
  if (inputTokens < fewestTokensIn(texts)) return true;

  // The count must grow with the conversation. One that stands still far above the size of the
  // messages is of something else, such as the tools, or is made up.
  const { baseline, messages } = view;
  const bytes = texts.reduce((sum, text) => sum + Buffer.byteLength(text), 0);
  if (baseline?.origin !== reply.origin || bytes < inputTokens) return false;
  if (baseline.inputTokens < minWindowTokens || mayHaveShrunk(messages, baseline.messages))
    return false;
  const added = messages.slice(baseline.messages).flatMap((message) => {
    if (message.role === "tool") return message.results.map(({ text }) => text);
    return message.role === "assistant" ? [] : message.text;
  });
  if (added.length === 0) return false;
  const fewest = baseline.inputTokens * (1 - countTolerance) + fewestTokensIn(added);
  return inputTokens === baseline.inputTokens || inputTokens < fewest;
}

/**
 * Whether something that the first `counted` messages had may since have been left out. Providers
 * drop a turn's reasoning once the next turn begins, and Logos drops old images for new ones.
 */
function mayHaveShrunk(messages: readonly ShownMessage[], counted: number): boolean {
  const [before, added] = [messages.slice(0, counted), messages.slice(counted)];
  const hasImages = added.some(
    (each) => each.role === "tool" && each.results.some(({ images }) => images),
  );
  const hasReasoning = before
    .slice(
      Math.max(
        before.findLastIndex(({ role }) => role === "user"),
        0,
      ),
    )
    .some((each) => each.role === "assistant" && each.parts.some(holdsReasoning));
  const hasNewTurn = added.some(({ role }) => role === "user" || role === "notice");
  return hasImages || (hasReasoning && hasNewTurn);
}

function holdsReasoning(part: Part): boolean {
  if (part.type === "reasoning" || part.extra) return true;
  return part.type === "text" && part.text.includes(endOfThinking);
}

function textsIn({ role, content }: LanguageModelV3Prompt[number]): string[] {
  if (typeof content === "string") return [content];
  return content.flatMap((part) => {
    if (part.type === "text")
      return role === "assistant" ? (part.text.split(endOfThinking).at(-1) ?? "") : part.text;
    return part.type === "tool-result" && "value" in part.output ? String(part.output.value) : [];
  });
}

/** A run of spaces, dashes or other marks may be a single token, so each counts as one character. */
function fewestTokensIn(texts: string[]): number {
  const chars = texts.map((text) => text.replace(/[^\p{L}\p{N}]{2,}/gu, " ").length);
  return chars.reduce((sum, count) => sum + count, 0) / maxCharsPerToken;
}
