import type {
  LanguageModelV3Message,
  LanguageModelV3Prompt,
  SharedV3ProviderOptions,
} from "@ai-sdk/provider";
import { toolName } from "../../protocol/names.ts";
import type { Part } from "../../store/session-entries.ts";
import type { ShownImage, ShownResult } from "../../store/shown-result.ts";
import { type Concession, lastConceded } from "./concessions.ts";
import type { View } from "./model.ts";

type AssistantContent = Extract<LanguageModelV3Message, { role: "assistant" }>["content"];

/** Older ones are left out. Past this many, providers refuse the request or shrink them all. */
const maxImages = 20;
const maxImageChars = 20 * 1024 * 1024;

/** Spells a projection as the prompt for the model at `origin`. */
export function toPrompt(
  { context: { system, schema }, messages }: View,
  { origin, images, conceded }: { origin: string; images: boolean; conceded: Concession[] },
): LanguageModelV3Prompt {
  const since = (concession: Concession): number =>
    conceded.includes(concession) ? messages.length : lastConceded(messages, origin, concession);
  const [reasonsFrom, inTurn] = [since("reasoning"), since("turns") >= 0];
  const shown = newestImages(images ? messages.slice(Math.max(since("images"), 0)) : []);
  const ids = new CallIds();
  const spelt = messages.flatMap((message, i) => {
    if (message.role === "tool") return resultMessages(message.results, ids, shown);
    // Anthropic refuses a text that is blank.
    if (message.role !== "assistant")
      return saying("user", message.text.trim() ? message.text : "[An empty message.]");
    const parts = message.origin === origin ? message.parts : portable(message.parts);
    return assistantMessage(i < reasonsFrom ? unreasoned(parts) : parts, ids);
  });

  // Some servers accept a schema and do not show it to the model.
  const form = schema && `Reply with only JSON that fits this schema:\n${JSON.stringify(schema)}`;
  const content = [system, form].filter(Boolean).join("\n\n");
  const prompt: LanguageModelV3Prompt = content ? [{ role: "system", content }] : [];
  const awaitsReply = (): boolean => /^(user|tool)$/.test(prompt.at(-1)?.role ?? "");
  // A chart may ask twice running, or before any prompt. Providers want the user to have spoken.
  const cue = (): void => {
    if (!awaitsReply()) prompt.push(saying("user", "Go on."));
  };
  for (const message of spelt) {
    if (message.role === "assistant") cue();
    if (message.role === "user" && inTurn && awaitsReply())
      prompt.push(saying("assistant", "Noted."));
    prompt.push(message);
  }
  cue();
  return prompt;
}

function saying(role: "user" | "assistant", text: string): LanguageModelV3Message {
  return { role, content: [{ type: "text", text }] };
}

function newestImages(messages: View["messages"]): Set<ShownImage> {
  const all = messages.flatMap((each) => (each.role === "tool" ? each.results : []));
  let chars = 0;
  const newest = all
    .flatMap(({ images = [] }) => images)
    .slice(-maxImages)
    .reverse();
  return new Set(
    newest.filter(({ data }) => {
      chars += data.length;
      return chars <= maxImageChars;
    }),
  );
}

/** Images follow in a message from the user, the one place where every provider takes them. */
function resultMessages(
  results: ShownResult[],
  ids: CallIds,
  shown: Set<ShownImage>,
): LanguageModelV3Message[] {
  const content = results.map(({ name, text, failed, images = [] }) => {
    const hidden = images.some((image) => !shown.has(image));
    const value = hidden ? `${text}\n[Not every image can be shown to you.]` : text;
    return {
      type: "tool-result" as const,
      toolCallId: ids.answer(),
      toolName: acceptableName(name),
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

/** One provider's reasoning, signatures and ids make another refuse the request. */
function portable(parts: Part[]): Part[] {
  return unreasoned(parts).map((part) => ({
    ...part,
    ...(part.type === "call" && { id: "" }),
    extra: undefined,
  }));
}

function unreasoned(parts: Part[]): Part[] {
  return parts.filter(({ type }) => type !== "reasoning");
}

function assistantMessage(parts: Part[], ids: CallIds): LanguageModelV3Message[] {
  const content: AssistantContent = [];
  let reasoning = "";
  for (const part of parts) {
    const providerOptions = part.extra as SharedV3ProviderOptions | undefined;
    if (part.type === "call") {
      const name = acceptableName(part.name);
      const toolCallId = ids.ask(part.id);
      content.push({
        type: "tool-call",
        toolCallId,
        toolName: name,
        input: part.args,
        providerOptions,
      });
    } else if (part.type === "text") {
      if (part.text.trim()) content.push({ type: "text", text: part.text, providerOptions });
    } else if (part.extra?.field === "reasoning") {
      // The SDK would send it back as `reasoning_content`, which a server that calls it this refuses.
      reasoning += part.text;
    } else {
      content.push({ type: "reasoning", text: part.text, providerOptions });
    }
  }
  // Providers refuse a message that neither says nor calls anything.
  if (content.every(({ type }) => type === "reasoning")) return [];
  const providerOptions = reasoning ? { openaiCompatible: { reasoning } } : undefined;
  return [{ role: "assistant", content, providerOptions }];
}

/** A name that the model made up must not make every later request invalid. */
function acceptableName(name: string): string {
  return toolName.test(name) ? name : name.replace(/[^\w-]/g, "_").slice(0, 64) || "_";
}

/** Hands a provider's ids back as they came, unless they are missing or repeated. */
class CallIds {
  readonly #used = new Set<string>();
  readonly #unanswered: string[] = [];

  ask(given: string): string {
    let id = given;
    for (let n = this.#used.size; !id || this.#used.has(id); n += 1) {
      // Nine letters and digits is the one form that every provider takes.
      id = `call${n.toString(36).padStart(5, "0")}`;
    }
    this.#used.add(id);
    this.#unanswered.push(id);
    return id;
  }

  answer(): string {
    return this.#unanswered.shift() ?? "";
  }
}
