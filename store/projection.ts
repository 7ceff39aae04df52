import { createHash } from "node:crypto";
import type { Outcome } from "../protocol/messages.ts";
import { callsOf, type ModelContext, type ModelReply, type Part } from "./session-entries.ts";

export type ShownResult = { name: string; text: string; failed: boolean };

export type ShownMessage =
  | { role: "user"; text: string }
  /** From Logos, between turns. */
  | { role: "notice"; text: string }
  | { role: "assistant"; parts: Part[]; origin: string }
  /** One result for each call of the reply before it, in the order of the calls. */
  | { role: "tool"; results: ShownResult[] };

/** What the model sees of a session, with a running digest of it. */
export class Projection {
  readonly messages: ShownMessage[] = [];
  context: ModelContext | undefined;
  /** How many messages there are in each role. */
  readonly counts = { user: 0, notice: 0, assistant: 0, tool: 0 };
  #contextDigest = "";
  #messagesDigest = "";
  #asked: string[] = [];
  #results = new Map<number, ShownResult>();

  /** Covers everything that a model call made now would be shown. */
  get digest(): string {
    return digestOf(this.#contextDigest + this.#messagesDigest);
  }

  /** How many calls of the last reply have no result yet. */
  get unanswered(): number {
    return this.#asked.length - this.#results.size;
  }

  awaits(asked: number): boolean {
    return asked in this.#asked && !this.#results.has(asked);
  }

  setContext({ system, tools, resultChars }: ModelContext): void {
    this.context = { system, tools, resultChars };
    this.#contextDigest = digestOf(JSON.stringify(this.context));
  }

  addPrompt(text: string): void {
    this.#add({ role: "user", text });
  }

  addNotice(text: string): void {
    if (text) this.#add({ role: "notice", text });
  }

  addReply({ parts, origin }: ModelReply): void {
    this.#add({ role: "assistant", parts, origin });
    this.#asked = callsOf(parts).map(({ name }) => name);
    this.#results = new Map();
  }

  addResult(asked: number, outcome: Outcome): void {
    const text = prune(outcomeText(outcome), this.context?.resultChars ?? Infinity);
    this.#results.set(asked, { name: this.#asked[asked] ?? "", text, failed: "error" in outcome });
    if (this.unanswered > 0) return;
    const inOrder = [...this.#results].sort(([a], [b]) => a - b);
    this.#add({ role: "tool", results: inOrder.map(([, result]) => result) });
  }

  #add(message: ShownMessage): void {
    this.messages.push(message);
    this.counts[message.role] += 1;
    this.#messagesDigest = digestOf(this.#messagesDigest + JSON.stringify(message));
  }
}

export function outcomeText(outcome: Outcome): string {
  if ("error" in outcome) return `Error (${outcome.error.code}): ${outcome.error.message}`;
  return typeof outcome.result === "string" ? outcome.result : JSON.stringify(outcome.result);
}

/** Keeps the start and the end, where a long output usually says what matters. */
function prune(text: string, limit: number): string {
  if (text.length <= limit) return text;
  const tail = Math.floor(limit / 4);
  const gap = `\n[${text.length - limit} characters left out]\n`;
  const pruned = text.slice(0, limit - tail) + gap + text.slice(text.length - tail);
  // Through a buffer, which mends a split surrogate pair and lets go of the long original.
  return Buffer.from(pruned).toString();
}

function digestOf(text: string): string {
  return createHash("sha256").update(text).digest("hex").slice(0, 32);
}
