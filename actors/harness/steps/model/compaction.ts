// Decides how to shrink a conversation that outgrows the model's window: by a summary of old
// messages, or by cutting the newest results. `ModelStep` records the decision. Sizes are in bytes
// of what the model is shown, and `room` is how many bytes the window holds.
import type { SessionCalls } from "../../../../store/session/calls/calls.ts";
import type { Projection } from "../../../../store/session/conversation/projection.ts";
import { prune } from "../../../../store/session/conversation/tool-result-view.ts";
import {
  messageShare,
  type SummaryRange,
  summaryShare,
} from "../../../../store/session/entries.ts";

/** A conversation may fill `fullShare` of the room, and a compaction keeps `keptShare` whole. */
export const fullShare = 0.75;
const keptShare = 0.25;
/** The share of the room that unseen results may take, when nothing else is left to summarise. */
const unseenShare = 0.4;
/** With less room than this, the conversation's size cannot be why a provider refused. */
const minRoom = 500;
const minResultChars = 100;
/**
 * The room of a model whose window is not known. No provider takes a request of this size, so it only
 * bounds the memory of a session whose model never refuses one.
 */
const maxRoom = 64 * 1024 * 1024;

export type ContextWindow = { contextTokens?: number; maxOutputTokens?: number };

/** Returns the room in the smallest window, since any of those models may be the one to answer. */
export function roomIn({ bytesPerToken }: SessionCalls, windows: ContextWindow[] = []): number {
  const tokens = windows.map(({ contextTokens = Infinity, maxOutputTokens = 0 }) =>
    Math.max(contextTokens - maxOutputTokens, contextTokens / 2),
  );
  return Math.min(Math.min(...tokens) * bytesPerToken, maxRoom);
}

export function sizeOf({ contextBytes, bytes }: Projection, prompt = ""): number {
  return contextBytes + bytes + Buffer.byteLength(prompt);
}

/**
 * Chooses the oldest messages to summarise, as many as fit in one request, so that the summary
 * misses none. Returns undefined if a summary would gain nothing.
 */
export function planSummary(
  { messages, sizes }: Projection,
  room: number,
): SummaryRange | undefined {
  if (room < minRoom) return undefined;
  const chars = Math.floor(room * fullShare);
  // Results stay with the reply that asked for them. The newest are kept, as they are still unseen.
  let recent = messages.length - (messages.at(-1)?.role === "tool" ? 2 : 0);
  for (let i = messages.length - 1, kept = 0; i >= 0; i -= 1) {
    kept += sizes[i] ?? 0;
    if (kept > room * keptShare) break;
    if (messages[i]?.role !== "tool") recent = Math.min(recent, i);
  }
  const task = messages.findLastIndex(({ role }) => role === "user");
  let upTo = 0;
  for (let i = 0, taken = 0, gains = false; i < recent; i += 1) {
    taken += Math.min(sizes[i] ?? 0, chars * messageShare);
    if (taken > chars && upTo > 0) break;
    gains ||= i !== task && messages[i]?.role !== "notice";
    if (gains && messages[i + 1]?.role !== "tool") upTo = i + 1;
  }
  return upTo > 0 ? { upTo, chars } : undefined;
}

/** Returns how many characters each of the newest results may keep, or undefined if no cut helps. */
export function planShortening({ messages }: Projection, room: number): number | undefined {
  const last = messages.at(-1);
  if (last?.role !== "tool") return undefined;
  const texts = last.results.map(({ text }) => text);
  const bytes = Buffer.byteLength(texts.join(""));
  const share = (room * unseenShare * texts.join("").length) / bytes / texts.length;
  const chars = Math.max(minResultChars, Math.floor(share));
  return bytes > room * unseenShare && texts.some(({ length }) => length > chars + minResultChars)
    ? chars
    : undefined;
}

export function summaryNotice(summary: string, { chars }: SummaryRange): string {
  const text = prune(summary.trim(), Math.floor(chars * summaryShare));
  return `[Logos] Earlier messages were replaced by this summary of them:\n${text}`;
}
