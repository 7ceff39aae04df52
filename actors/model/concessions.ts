import { isObject } from "../../protocol/json.ts";
import type { ModelReply } from "../../store/session-entries.ts";
import type { View } from "./model.ts";

/**
 * What a provider can refuse in a history, and would then refuse in every later request. No table
 * of models could say beforehand, so the request is made once more in a form that avoids it.
 */
const concessions = {
  /** Claude's newer models bind it to all that came before, which a swap or a compaction changes. */
  reasoning: {
    refusal: /signature\W+in\W+(redacted_)?thinking/i,
    remedy: "without its earlier reasoning",
  },
  /** Such as one that is damaged, or over 8,000 pixels on a side. */
  images: { refusal: /\bimage(s|_url)?\b/i, remedy: "without the images so far" },
  /** Mistral's models, and many chat templates. */
  turns: {
    refusal: /role 'user' after role 'tool'|roles must alternate/i,
    remedy: "with the user and the model speaking in turn",
  },
};

export type Concession = keyof typeof concessions;

/** Those that a refusal in these words may be asking for. */
export function concessionsFor(words: string): Concession[] {
  return (Object.keys(concessions) as Concession[]).filter((each) =>
    concessions[each].refusal.test(words),
  );
}

export function remedyOf(concession: Concession): string {
  return `Asking again ${concessions[concession].remedy}.`;
}

/** Recorded with the reply, since putting back what was left out would spoil its reasoning too. */
export function withConcessions(reply: ModelReply, conceded: Concession[]): ModelReply {
  const [first, ...rest] = reply.parts;
  if (!first || conceded.length === 0) return reply;
  const extra = { ...first.extra, logos: { conceded } };
  return { ...reply, parts: [{ ...first, extra }, ...rest] };
}

/** The place of the last reply for which this was conceded to `origin`, or -1. */
export function lastConceded(
  messages: View["messages"],
  origin: string,
  concession: Concession,
): number {
  return messages.findLastIndex((message) => {
    if (message.role !== "assistant" || message.origin !== origin) return false;
    const note = message.parts[0]?.extra?.logos;
    return isObject(note) && Array.isArray(note.conceded) && note.conceded.includes(concession);
  });
}
