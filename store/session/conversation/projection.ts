// The conversation as the model sees it, built from a session's entries. Its digest is recorded with
// each model request, so any change to what is shown here makes old sessions fail to replay (I4).

import type { Outcome } from "../../../protocol/messages.ts";
import {
  type CallPart,
  type Compaction,
  callsOf,
  type ModelCallOptions,
  type ModelContext,
  type ModelReply,
  type Part,
} from "../entries.ts";
import { digestOf, hasSameParts, measureContext, sharedTools } from "./context.ts";
import { type PromptFile, pdfType, textType } from "./files.ts";
import { prune, type ShownResult, showResult } from "./tool-result-view.ts";

export type ShownMessage =
  | { role: "user"; text: string; files?: PromptFile[] }
  /** A message from Logos, such as the notice of an undo or the summary of compacted messages. */
  | { role: "notice"; text: string }
  | { role: "assistant"; parts: Part[]; origin: string }
  /** One result for each call of the reply before it, in the order of the calls. */
  | { role: "tool"; results: ShownResult[] };

/** A reply whose calls are not all answered. It joins the conversation, whole, once they are. */
interface Exchange {
  opening: ShownMessage[];
  calls: Map<string, AskedCall>;
  resultChars: number;
}

/** A call that the model asked for. It has `result` once it is answered. */
type AskedCall = { part: CallPart; made?: true; result?: ShownResult };

/** A message, and its size in bytes. */
export type SizedMessage = [message: ShownMessage, size: number];

/** A projection as a checkpoint holds it, which is without its messages. */
export interface SavedProjection {
  fields: { rewrites: number };
  contextDigest: string;
  messagesDigest: string;
  exchanges: [string, Omit<Exchange, "calls"> & { calls: [string, AskedCall][] }][];
}

/** Roughly what a large image costs in a provider's count, whatever its size on disk. */
const imageBytes = 5000;

export class Projection {
  /** The number of messages, and the sum of their sizes. */
  length = 0;
  bytes = 0;
  context: ModelContext = { system: "", tools: [], resultChars: Number.MAX_SAFE_INTEGER };
  contextBytes = 0;
  compactions = 0;
  /** How many times messages have been replaced, by a compaction, a shortening or a rewind. */
  rewrites = 0;
  /** Replies since the last message from the user, whether or not they have been compacted. */
  round = 0;
  /** The text of that message. */
  prompt = "";
  #contextDigest = "";
  #messagesDigest = "";
  readonly #exchanges = new Map<string, Exchange>();
  #messages: ShownMessage[] = [];
  #sizes: number[] = [];
  /** Parses the messages that came with a checkpoint, which are before those in `#messages`. */
  #parseEarlier: (() => SizedMessage[]) | undefined;
  #hasMessages = true;

  get messages(): readonly ShownMessage[] {
    this.#requireMessages();
    return this.#messages;
  }

  /** The size of each message in bytes. */
  get sizes(): readonly number[] {
    this.#requireMessages();
    return this.#sizes;
  }

  /** False if the projection was restored without its messages. It then only measures new ones. */
  get hasMessages(): boolean {
    return this.#hasMessages;
  }

  /** Returns the messages from the nth on. The earlier ones are not parsed for this. */
  messagesFrom(nth: number): SizedMessage[] {
    if (nth < this.length - this.#messages.length) this.#requireMessages();
    const from = nth - (this.length - this.#messages.length);
    return this.#messages.slice(from).map((message, i) => [message, this.#sizes[from + i] ?? 0]);
  }

  save(): SavedProjection {
    return {
      fields: { ...this },
      contextDigest: this.#contextDigest,
      messagesDigest: this.#messagesDigest,
      exchanges: [...this.#exchanges].map(([key, each]) => [
        key,
        { ...each, calls: [...each.calls] },
      ]),
    };
  }

  restore(saved: SavedProjection, parseMessages: (() => SizedMessage[]) | undefined): void {
    Object.assign(this, saved.fields);
    this.context = { ...this.context, tools: sharedTools(this.context.tools) };
    this.#contextDigest = saved.contextDigest;
    this.#messagesDigest = saved.messagesDigest;
    for (const [key, each] of saved.exchanges)
      this.#exchanges.set(key, { ...each, calls: new Map(each.calls) });
    this.#parseEarlier = parseMessages;
    this.#hasMessages = parseMessages !== undefined;
  }

  /** Returns a digest of everything that a model call with these options would be shown. */
  digest({ prompt, aside, summarise }: ModelCallOptions = {}): string {
    const own = prompt !== undefined || summarise ? JSON.stringify([prompt, summarise]) : "";
    return digestOf(this.#contextDigest + (aside ? "" : this.#messagesDigest) + own);
  }

  shown({ prompt, aside }: ModelCallOptions): readonly ShownMessage[] {
    const history = aside ? [] : this.messages;
    return prompt === undefined ? history : [...history, { role: "user", text: prompt }];
  }

  /** Whether every call that the model has asked for has its result. */
  get isComplete(): boolean {
    return this.#exchanges.size === 0;
  }

  asked(key: string): AskedCall | undefined {
    return this.#exchanges.get(replyOf(key))?.calls.get(key);
  }

  /** Returns the calls that the model asked for and nobody made, from replies with no call running. */
  danglingCalls(): [key: string, AskedCall][] {
    if (this.isComplete) return [];
    return [...this.#exchanges.values()].flatMap(({ calls }) => {
      const unanswered = [...calls].filter(([, { result }]) => !result);
      return unanswered.some(([, { made }]) => made) ? [] : unanswered;
    });
  }

  /** Whether the model is already shown this context. */
  hasContext(context: ModelContext): boolean {
    return (
      hasSameParts(this.context, context) || measureContext(context).digest === this.#contextDigest
    );
  }

  setContext(given: ModelContext): void {
    const { context, bytes, digest } = measureContext(given);
    // `SessionCalls` takes a new object to mean a new `context` entry, so only the parts are shared.
    this.context = { ...context };
    this.contextBytes = bytes;
    this.#contextDigest = digest;
  }

  add(message: ShownMessage): void {
    if (message.role === "user") [this.round, this.prompt] = [0, message.text];
    if (message.role === "assistant") this.round += 1;
    this.#append(message);
  }

  addReply(
    { parts, origin }: ModelReply,
    { seq, prompt, resultChars }: { seq: number; prompt?: string; resultChars: number },
  ): void {
    const opening: ShownMessage[] = [{ role: "assistant", parts, origin }];
    if (prompt !== undefined) opening.unshift({ role: "user", text: prompt });
    const calls = new Map(callsOf(parts).map((part, i) => [askedKey(seq, i), { part }]));
    if (calls.size > 0) this.#exchanges.set(String(seq), { opening, calls, resultChars });
    else for (const message of opening) this.add(message);
  }

  /** `remark` goes before the result's text. */
  addResult(key: string, outcome: Outcome, remark = ""): void {
    const exchange = this.#exchanges.get(replyOf(key));
    const call = exchange?.calls.get(key);
    if (!exchange || !call) return;
    call.result = showResult(call.part.name, outcome, exchange.resultChars);
    call.result.text = remark + call.result.text;
    const results = [...exchange.calls.values()].map(({ result }) => result);
    if (!results.every((result) => !!result)) return;
    this.#exchanges.delete(replyOf(key));
    for (const message of exchange.opening) this.add(message);
    this.add({ role: "tool", results });
  }

  /** Replaces old messages with their summary. The user's last message is kept, since it states the task. */
  compact({ upTo, summary }: Compaction): void {
    const last = this.messages.findLastIndex(({ role }) => role === "user");
    const kept = this.messages.slice(upTo);
    const task = last < upTo ? this.messages[last] : undefined;
    this.compactions += 1;
    this.#rewrite([...(task ? [task] : []), { role: "notice", text: summary }, ...kept]);
  }

  rewind(keep: number, restored: ShownMessage[]): void {
    this.#rewrite([...this.messages.slice(0, keep), ...restored]);
    const last = this.#messages.findLastIndex(({ role }) => role === "user");
    const [task, ...since] = last < 0 ? [] : this.#messages.slice(last);
    this.prompt = task?.role === "user" ? task.text : "";
    this.round = since.filter(({ role }) => role === "assistant").length;
  }

  shorten(chars: number): void {
    const last = this.messages.at(-1);
    if (last?.role !== "tool") throw new Error("there are no results to shorten");
    const results = last.results.map((result) => ({ ...result, text: prune(result.text, chars) }));
    this.#rewrite(this.messages.with(-1, { role: "tool", results }));
  }

  #requireMessages(): void {
    if (!this.#hasMessages) throw new Error("The session was loaded without its messages.");
    const earlier = this.#parseEarlier?.();
    if (!earlier) return;
    this.#parseEarlier = undefined;
    this.#messages = [...earlier.map(([message]) => message), ...this.#messages];
    this.#sizes = [...earlier.map(([, size]) => size), ...this.#sizes];
  }

  #rewrite(messages: ShownMessage[]): void {
    Object.assign(this, { length: 0, bytes: 0, rewrites: this.rewrites + 1 });
    this.#messages = [];
    this.#sizes = [];
    this.#messagesDigest = "";
    for (const message of messages) this.#append(message);
  }

  #append(message: ShownMessage): void {
    const text = JSON.stringify(message);
    let size = Buffer.byteLength(text);
    for (const { images = [] } of message.role === "tool" ? message.results : [])
      for (const { data } of images) size += imageBytes - data.length;
    for (const file of (message.role === "user" && message.files) || [])
      size += weightOf(file) - file.data.length;
    if (this.#hasMessages) {
      this.#messages.push(message);
      this.#sizes.push(size);
    }
    this.length += 1;
    this.bytes += size;
    this.#messagesDigest = digestOf(this.#messagesDigest + text);
  }
}

/** Estimates a file's size in bytes of text. A provider reads a PDF by its pages, which Logos does not count. */
function weightOf({ mediaType, size }: PromptFile): number {
  if (mediaType === textType) return size;
  return mediaType === pdfType ? Math.max(Math.round(size / 20), imageBytes) : imageBytes;
}

/** Names the nth call in the reply to the model call at `seq`. */
export function askedKey(seq: number, nth: number): string {
  return `${seq}-${nth}`;
}

function replyOf(key: string): string {
  return key.slice(0, key.indexOf("-"));
}
