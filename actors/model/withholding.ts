// A provider may refuse a conversation for something that is in it, such as a flagged prompt or
// result. The transcript cannot drop that message, so every later turn would be refused too. The
// functions here replace such messages with placeholders in what the model is shown. Each call
// stays, with its name and whether it failed, so that the model does not make it again unawares.

import type { ShownMessage } from "../../store/session/conversation/projection.ts";
import type { Part } from "../../store/session/entries.ts";
import { type Note, noteIn } from "./notes.ts";

export type WithholdingLevel = NonNullable<Note["withheld"]>;

interface Rule {
  /** How many of the latest accepted replies are withheld, with all that follows them. */
  replies: number;
  /** How many turns in a row must have been refused before this is tried. */
  afterTurns: number;
  remedy: string;
}

/** The levels of withholding, from the least loss to the most. */
export const withholdingLevels: Record<WithholdingLevel, Rule> = {
  unanswered: { replies: 0, afterTurns: 1, remedy: "the messages that it refused before" },
  lastReply: { replies: 1, afterTurns: 1, remedy: "its last reply and what followed it" },
  all: { replies: Infinity, afterTurns: 2, remedy: "the text of all earlier messages" },
  notices: { replies: Infinity, afterTurns: 3, remedy: "the summary of earlier messages too" },
};

const placeholder = "[Logos] This was left out, because the provider refused the conversation.";

/**
 * Returns a list of the same length, with placeholders for the messages that earlier replies' notes
 * name. If `level` is given, the latest messages that it covers are replaced too.
 */
export function withhold(
  messages: readonly ShownMessage[],
  level?: WithholdingLevel,
): readonly ShownMessage[] {
  const withheld = new Set<number>();
  const addBefore = (end: number, level: WithholdingLevel): void => {
    const { replies } = withholdingLevels[level];
    for (let i = end - 1, passed = 0; i >= 0; i -= 1) {
      const message = messages[i] as ShownMessage;
      if (message.role === "assistant" && !noteIn(message).stopped && ++passed > replies) return;
      // A notice is Logos's own, and may hold the only account of what was done or undone.
      if (message.role !== "notice" || level === "notices") withheld.add(i);
    }
  };
  // The prompt that a reply answers is never withheld from the request for that reply.
  const addBeforePrompt = (reply: number, level: WithholdingLevel): void =>
    addBefore(messages[reply - 1]?.role === "user" ? reply - 1 : reply, level);

  const lastPrompt = messages.findLastIndex(({ role }) => role === "user");
  for (const [i, message] of messages.entries()) {
    const note = noteIn(message);
    if (note.withheld) addBeforePrompt(i, note.withheld);
    // Within its own turn the input stays, since a fallback that took the task still needs it.
    if (note.inputRefused && i < lastPrompt) addBefore(note.stopped ? i + 1 : i, "unanswered");
  }
  if (level) addBeforePrompt(messages.length, level);
  if (withheld.size === 0) return messages;
  return messages.map((message, i) => (withheld.has(i) ? blank(message) : message));
}

function blank(message: ShownMessage): ShownMessage {
  switch (message.role) {
    case "notice":
    case "user":
      return { role: message.role, text: placeholder };
    case "tool": {
      const results = message.results.map(({ name, failed }) => {
        const text = `The call ${failed ? "ended in an error" : "succeeded"}. ${placeholder}`;
        return { name, failed, text };
      });
      return { role: "tool", results };
    }
    case "assistant": {
      const calls = message.parts.flatMap((part): Part[] =>
        part.type === "call" ? [{ type: "call", id: "", name: part.name, args: {} }] : [],
      );
      // The note stays, because it may record an adjustment that later requests still need.
      const text: Part = { type: "text", text: placeholder, extra: { logos: noteIn(message) } };
      return { ...message, parts: [text, ...calls] };
    }
  }
}
