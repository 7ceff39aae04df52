// Converts a session's messages to a prompt of the AI SDK, in the form that one model accepts.

import type {
  LanguageModelV3FilePart,
  LanguageModelV3Message,
  LanguageModelV3Prompt,
  LanguageModelV3TextPart,
  SharedV3ProviderOptions,
} from "@ai-sdk/provider";
import { type PromptFile, textType } from "../../../store/session/conversation/files.ts";
import type { ShownResult } from "../../../store/session/conversation/tool-result-view.ts";
import { asModelMadeIt } from "../../../store/session/conversation/tool-search.ts";
import type { Part } from "../../../store/session/entries.ts";
import type { View } from "../model.ts";
import { noteIn } from "../notes.ts";
import type { Adjustment } from "./adjustments.ts";
import { type Attachment, type AttachmentSettings, newestAttachments } from "./attachments.ts";
import type { OfferedTools } from "./offered-tools.ts";
import { type AssistantMessage, withReasoning } from "./reasoning.ts";

interface Recipient extends AttachmentSettings {
  /** The provider and model that the prompt is for. */
  origin: string;

  tools: OfferedTools;
  adjustments: ReadonlySet<Adjustment>;
}

/** `seen` is how many of the prompt's messages came before the recipient's own last reply. */
export function toPrompt(
  { context: { system, schema }, messages }: View,
  recipient: Recipient,
): { prompt: LanguageModelV3Prompt; seen: number } {
  const { origin, adjustments } = recipient;
  /**
   * Returns the index of the latest reply that needed an adjustment, or -1. The adjustment applies
   * to all the messages before that.
   */
  const since = (adjustment: Adjustment): number =>
    adjustments.has(adjustment)
      ? messages.length
      : messages.findLastIndex(
          (message) =>
            message.role === "assistant" &&
            message.origin === origin &&
            noteIn(message).conceded?.includes(adjustment),
        );
  const [reasonsFrom, mustAlternate] = [since("reasoning"), since("turns") >= 0];
  const shown = newestAttachments(messages.slice(Math.max(since("images"), 0)), recipient);
  const ids = new CallIds();
  let ownReply: LanguageModelV3Message | undefined;
  const converted = messages.flatMap((message, i) => {
    if (message.role === "tool") return resultMessages(message.results, ids, shown);
    if (message.role === "user" && message.files)
      return withFiles(message.text, message.files, shown);
    // Anthropic refuses a text that is blank.
    if (message.role !== "assistant")
      return fromUser(message.text.trim() ? message.text : "[An empty message.]");
    const parts = message.origin === origin ? message.parts : portable(message.parts);
    const reply = assistantMessage(i < reasonsFrom ? unreasoned(parts) : parts, ids, recipient);
    if (message.origin === origin) ownReply = reply[0] ?? ownReply;
    return reply;
  });

  // Some servers accept a schema and do not show it to the model.
  const form = schema && `Reply with only JSON that fits this schema:\n${JSON.stringify(schema)}`;
  const content = [system, form].filter(Boolean).join("\n\n");
  const prompt: LanguageModelV3Prompt = content ? [{ role: "system", content }] : [];
  const awaitsReply = (): boolean => /^(user|tool)$/.test(prompt.at(-1)?.role ?? "");
  // A chart may ask twice running, or before any prompt. Providers want the user to have spoken.
  const cue = (): void => {
    if (!awaitsReply()) prompt.push(fromUser("Go on."));
  };
  for (const message of converted) {
    if (message.role === "assistant") cue();
    if (message.role === "user" && mustAlternate && awaitsReply())
      prompt.push(...assistantMessage([{ type: "text", text: "Noted." }], ids, recipient));
    prompt.push(message);
  }
  cue();
  return { prompt, seen: ownReply ? prompt.indexOf(ownReply) : 0 };
}

function fromUser(text: string): LanguageModelV3Message {
  return { role: "user", content: [{ type: "text", text }] };
}

/** Each file is named, so that the model can name it to a tool. Providers advise that the text comes last. */
function withFiles(
  text: string,
  files: PromptFile[],
  shown: Set<Attachment>,
): LanguageModelV3Message {
  const content = files.flatMap((file): (LanguageModelV3TextPart | LanguageModelV3FilePart)[] => {
    const { name, mediaType, data } = file;
    const caption = `The user attached the file ${JSON.stringify(name)}`;
    if (mediaType === textType)
      return [
        {
          type: "text",
          text: `${caption}:\n${Buffer.from(data, "base64")}\n[The file ends here.]`,
        },
      ];
    if (!shown.has(file))
      return [
        {
          type: "text",
          text: `[${caption}, of the type ${mediaType}. It cannot be shown to you.]`,
        },
      ];
    return [
      { type: "text", text: `${caption}:` },
      { type: "file", mediaType, data, filename: name },
    ];
  });
  return { role: "user", content: text.trim() ? [...content, { type: "text", text }] : content };
}

/** Images follow in a message from the user, the one place where every provider takes them. */
function resultMessages(
  results: ShownResult[],
  ids: CallIds,
  shown: Set<Attachment>,
): LanguageModelV3Message[] {
  const content = results.map(({ text, failed, images = [] }) => {
    const hidden = images.some((image) => !shown.has(image));
    const value = hidden ? `${text}\n[Not every image can be shown to you.]` : text;
    return {
      type: "tool-result" as const,
      ...ids.answer(),
      output: { type: failed ? ("error-text" as const) : ("text" as const), value },
    };
  });
  const pictures = results.flatMap(({ name, images = [] }) =>
    images.flatMap((image, i) => {
      const caption = { type: "text" as const, text: `Image ${i + 1} from ${name}:` };
      return shown.has(image) ? [caption, { type: "file" as const, ...image }] : [];
    }),
  );
  const after = pictures.length > 0 ? [{ role: "user" as const, content: pictures }] : [];
  return [{ role: "tool", content }, ...after];
}

/** Removes one provider's reasoning, signatures and ids, which another would refuse. */
function portable(parts: Part[]): Part[] {
  return unreasoned(parts).map((part) => (part.type === "call" ? { ...part, id: "" } : part));
}

/** Removes the reasoning, and the signatures of it that other parts carry in `extra`. */
function unreasoned(parts: Part[]): Part[] {
  return parts.flatMap((part) => (part.type === "reasoning" ? [] : { ...part, extra: undefined }));
}

function assistantMessage(
  parts: Part[],
  ids: CallIds,
  { tools, adjustments }: Recipient,
): LanguageModelV3Message[] {
  const content = parts.flatMap((part): AssistantMessage["content"] => {
    const providerOptions = part.extra as SharedV3ProviderOptions | undefined;
    if (part.type === "call") {
      const call = asModelMadeIt(part);
      const [toolName, input] = [tools.shownName(call.name), tools.shownArgs(call)];
      return [{ type: "tool-call", ...ids.ask(call.id, toolName), input, providerOptions }];
    }
    if (part.type === "reasoning") return [{ type: "reasoning", text: part.text, providerOptions }];
    return part.text.trim() ? [{ type: "text", text: part.text, providerOptions }] : [];
  });
  // Providers refuse reasoning that nothing follows, and a message that neither says nor calls anything.
  while (content.at(-1)?.type === "reasoning") content.pop();
  if (content.length === 0) return [];
  return [withReasoning({ role: "assistant", content }, adjustments)];
}

type NamedCall = { toolCallId: string; toolName: string };

/** Hands a provider's ids back as they came, unless they are missing or repeated. */
class CallIds {
  readonly #used = new Set<string>();
  readonly #unanswered: NamedCall[] = [];

  ask(given: string, toolName: string): NamedCall {
    let id = given;
    for (let n = this.#used.size; !id || this.#used.has(id); n += 1) {
      // Nine letters and digits is the one form that every provider takes.
      id = `call${n.toString(36).padStart(5, "0")}`;
    }
    this.#used.add(id);
    const call = { toolCallId: id, toolName };
    this.#unanswered.push(call);
    return call;
  }

  answer(): NamedCall {
    return this.#unanswered.shift() ?? { toolCallId: "", toolName: "" };
  }
}
