import type { SessionCalls } from "../../store/session-calls.ts";
import type { Question } from "../../store/session-entries.ts";
import { prune } from "../../store/shown-result.ts";

// Sizes here are bytes of what the model is shown. `room` is how many of them its window holds.

/** Of the room: how full it may get, and what the recent messages and a summary may each keep. */
const fullShare = 0.75;
const keptShare = 0.25;
const summaryShare = 0.15;
/** Below this, a provider's refusal is not about the conversation. */
const leastRoom = 500;

export type Window = { contextTokens?: number; maxOutputTokens?: number };

export function roomIn({ bytesPerToken }: SessionCalls, window: Window | undefined): number {
  const { contextTokens = Infinity, maxOutputTokens = 0 } = window ?? {};
  return Math.max(contextTokens - maxOutputTokens, contextTokens / 2) * bytesPerToken;
}

export function isFull(
  { projection }: SessionCalls,
  { prompt = "" }: Question,
  room: number,
): boolean {
  return projection.contextBytes + projection.bytes + Buffer.byteLength(prompt) > room * fullShare;
}

/** Undefined if nothing could be summed up that has not been already. */
export function planSummary({ projection }: SessionCalls, room: number): Question["summarise"] {
  const { messages, sizes } = projection;
  let upTo = messages.length;
  for (let i = messages.length - 1, kept = 0; i >= 0; i -= 1) {
    kept += sizes[i] ?? 0;
    if (kept > room * keptShare) break;
    // Results stay with the reply that asked for them.
    if (messages[i]?.role !== "tool") upTo = i;
  }
  const task = messages.findLastIndex(({ role }) => role === "user");
  const gains = messages.slice(0, upTo).some(({ role }, i) => i !== task && role !== "notice");
  return gains && room >= leastRoom ? { upTo, chars: Math.floor(room * fullShare) } : undefined;
}

export function noticeOf(summary: string, { chars }: { chars: number }): string {
  const text = prune(summary.trim(), Math.floor((chars / fullShare) * summaryShare));
  return `[Logos] Earlier messages were replaced by this summary of them:\n${text}`;
}
