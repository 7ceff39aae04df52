// Turns the parts of one streamed response into a reply. A call that must not run is kept with a
// `flaw`, so that the model is told why, and can make it again.
import type { LanguageModelV3StreamPart } from "@ai-sdk/provider";
import { LogosError, messageOf } from "../../../protocol/errors.ts";
import { isObject, type JsonObject, maxValueBytes } from "../../../protocol/json.ts";
import { parseExactJson } from "../../../protocol/text/json-text.ts";
import type { CallPart, ModelReply, Part } from "../../../store/session/entries.ts";
import { Retryable } from "../model.ts";
import type { OfferedTools } from "../request/offered-tools.ts";
import { CallAssembler, type RawCall } from "./call-assembler.ts";
import { ChatChunks } from "./chat-chunks.ts";
import { type EndingOrUnknown, endingOf } from "./ending.ts";
import type { InexactArguments } from "./inexact-arguments.ts";
import { usageFromSdk } from "./usage.ts";

type Prose = Extract<Part, { text: string }>;
type Finish = Extract<LanguageModelV3StreamPart, { type: "finish" }>;
type ProsePart = Extract<LanguageModelV3StreamPart, { type: `${"text" | "reasoning"}-${string}` }>;

interface ReplyReaderOptions {
  origin: string;
  tools: OfferedTools;
  /** The stream is OpenAI's, and its chunks have been through `forSdk`. */
  chatChunks: boolean;
  /** The provider ends every whole reply with a reason, and its SDK makes one up for a cut stream. */
  requiresEnding: boolean;
  normalFinishReasons: string[];
  inexactArguments: InexactArguments;
}

export interface ReadReply {
  reply: ModelReply;
  ending: Exclude<EndingOrUnknown, "interrupted">;
  /** Why the reply is worth asking for again, though it can be recorded as it is. */
  doubt?: string;
}

const finishes = {
  length: "length",
  window: "length",
  filtered: "filtered",
  refused: "filtered",
  unknown: "other",
} as const;

const flaws: Partial<Record<ModelReply["finish"], string>> = {
  length: "The reply was cut off, so none of its calls was run. Make fewer or shorter calls.",
  filtered: "The provider stopped this reply, so the call was not run.",
};

export class ReplyReader {
  readonly #options: ReplyReaderOptions;
  readonly #chunks: ChatChunks | undefined;
  readonly #assembler: CallAssembler;
  /** The reply's parts, in the order in which they came. A number stands for the SDK's nth call. */
  readonly #pieces: (Prose | number)[] = [];
  readonly #open = new Map<string, Prose>();
  #sdkCalls = 0;
  #finish: Finish | undefined;
  #chars = 0;

  constructor(options: ReplyReaderOptions) {
    this.#options = options;
    this.#chunks = options.chatChunks ? new ChatChunks() : undefined;
    this.#assembler = new CallAssembler(options.tools.names);
  }

  add(part: LanguageModelV3StreamPart): void {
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
        // A call that the provider has run itself must not be run here too.
        if (part.providerExecuted) break;
        const { toolCallId: id, toolName: name, input } = part;
        const extra = part.providerMetadata as JsonObject | undefined;
        this.#assembler.add({ index: this.#sdkCalls, id, name, input, extra });
        this.#pieces.push(this.#sdkCalls++);
        break;
      }
      case "raw":
        for (const piece of this.#chunks?.read(part.rawValue) ?? []) this.#assembler.add(piece);
        break;
      case "finish":
        this.#finish = part;
        break;
      case "error":
        throw part.error;
    }
    if ("delta" in part) this.#chars += part.delta.length;
    const buffered = Math.max(this.#chars, this.#assembler.length, this.#chunks?.length ?? 0);
    if (buffered <= maxValueBytes) return;
    throw new LogosError("too_large", `The model's reply is over ${maxValueBytes / 2 ** 20} MiB.`);
  }

  /** Throws `Retryable` if the reply was interrupted. */
  result(): ReadReply {
    if (!this.#finish || (this.#options.requiresEnding && hasNoReason(this.#finish)))
      throw new Retryable("The model's stream ended before its reply did.");
    const { ending, word } = this.#endingOf(this.#finish);
    const { calls, unclear } = this.#assembler.calls();
    if (ending === "interrupted")
      throw new Retryable(`The model's reply was interrupted (${word}).`);
    if (this.#chunks?.hasLatePieces && calls.some(({ input }) => !input))
      throw new Retryable("The model's stream ended in the middle of a call.");
    const unknownReason = `The model's reply ended for a reason that Logos does not know (${word}).`;
    if (ending === "unknown" && calls.length > 0) {
      const advice = 'If that is a normal end, add it to "normalFinishReasons".';
      throw new Retryable(`${unknownReason} Its calls were not run. ${advice}`);
    }

    const finish = ending === "normal" ? (calls.length > 0 ? "calls" : "stop") : finishes[ending];
    const unclearReason = unclear && `The calls in the model's reply are unclear: ${unclear}.`;
    const flaw =
      flaws[finish] ??
      (unclearReason && `${unclearReason} None of them was run. Make one call at a time.`);
    const parts = this.#partsWith(calls.map((call) => this.#toCall(call, flaw)));
    const usage = this.#chunks?.usage ?? usageFromSdk(this.#finish.usage);
    const lacksCalls = calls.length === 0 && /tool.(calls|use)/.test(word);
    const doubts: Partial<Record<EndingOrUnknown, string>> = {
      unknown: unknownReason,
      normal: lacksCalls ? "The model's reply ended in calls, but holds none." : unclearReason,
    };
    const doubt = doubts[ending];
    return { reply: { parts, finish, usage, origin: this.#options.origin }, ending, doubt };
  }

  #endingOf({ finishReason }: Finish): { ending: EndingOrUnknown; word: string } {
    // Version 2 of the SDK's interface gives the reason as a bare string.
    const unified = String(finishReason.unified ?? finishReason);
    const raw = [...(this.#chunks?.finishReasons ?? (finishReason.raw ? [finishReason.raw] : []))];
    const upstream = [...(this.#chunks?.upstreamFinishReasons ?? [])];
    const words = [...new Set([...raw, ...upstream])].join(", ") || unified;
    const ending = endingOf({ unified, raw, upstream }, this.#options.normalFinishReasons);
    return { ending, word: words.slice(0, 100) };
  }

  #addProse(part: ProsePart): void {
    const type = part.type.startsWith("text") ? "text" : "reasoning";
    const key = `${type} ${part.id}`;
    let prose = this.#open.get(key);
    if (!prose || part.type.endsWith("start")) {
      prose = { type, text: "" };
      this.#open.set(key, prose);
      this.#pieces.push(prose);
    }
    if ("delta" in part) prose.text += part.delta;
    if (part.providerMetadata)
      prose.extra = { ...prose.extra, ...(part.providerMetadata as JsonObject) };
  }

  /** Calls keep their places among the text, since Anthropic wants its blocks back in their order. */
  #partsWith(calls: Part[]): Part[] {
    const placed = this.#pieces.flatMap((piece): Part | [] =>
      typeof piece === "number" ? (calls[piece] ?? []) : piece,
    );
    const parts: Part[] = [...placed, ...calls.slice(this.#sdkCalls)];
    const form = this.#chunks?.reasoningForm;
    if (form?.field || form?.details) {
      const first = parts.find(({ type }) => type === "reasoning");
      if (first) first.extra = form;
      else parts.unshift({ type: "reasoning", text: "", extra: form });
    }
    return parts.filter((part) => part.type === "call" || part.text || part.extra);
  }

  #toCall({ id, name, input, extra }: RawCall, flaw: string | undefined): CallPart {
    const { tools, inexactArguments } = this.#options;
    const call = { type: "call" as const, id, name, args: {}, extra };
    try {
      if (flaw) return tools.ownCall({ ...call, flaw });
      return tools.ownCall({ ...call, args: parseArguments(inexactArguments.originalOf(input)) });
    } catch (error) {
      const invalid = `The arguments are not valid, so the call was not run: ${messageOf(error)}`;
      return tools.ownCall({ ...call, flaw: invalid });
    }
  }
}

/** Some servers encode the arguments twice, and some send nothing, or null, for a call that has none. */
function parseArguments(text: string): JsonObject {
  const once = parseExactJson(text || "{}", "The input") ?? {};
  const args = typeof once === "string" ? parseExactJson(once || "{}", "The input") : once;
  if (!isObject(args)) throw new Error("they must be a JSON object");
  return args;
}

function hasNoReason({ finishReason }: Finish): boolean {
  return finishReason.unified === "other" && !finishReason.raw;
}
