import type {
  LanguageModelV3Message,
  LanguageModelV3Prompt,
  SharedV3ProviderOptions,
} from "@ai-sdk/provider";
import { toolName } from "../../protocol/names.ts";
import type { Projection } from "../../store/projection.ts";
import type { Part } from "../../store/session-entries.ts";

type AssistantContent = Extract<LanguageModelV3Message, { role: "assistant" }>["content"];

/** Spells a projection as the prompt for the model at `origin`. */
export function toPrompt({ context, messages }: Projection, origin: string): LanguageModelV3Prompt {
  const prompt: LanguageModelV3Prompt = context?.system
    ? [{ role: "system", content: context.system }]
    : [];
  const ids = new CallIds();
  for (const message of messages) {
    if (message.role === "user" || message.role === "notice") {
      prompt.push({ role: "user", content: [{ type: "text", text: message.text }] });
    } else if (message.role === "assistant") {
      const parts = message.origin === origin ? message.parts : portable(message.parts);
      prompt.push(...assistantMessage(parts, ids));
    } else {
      const content = message.results.map(({ name, text, failed }) => ({
        type: "tool-result" as const,
        toolCallId: ids.answer(),
        toolName: acceptableName(name),
        output: { type: failed ? ("error-text" as const) : ("text" as const), value: text },
      }));
      prompt.push({ role: "tool", content });
    }
  }
  return prompt;
}

/** One provider's reasoning and signatures make another refuse the request. */
function portable(parts: Part[]): Part[] {
  return parts
    .filter(({ type }) => type !== "reasoning")
    .map((part) => ({ ...part, extra: undefined }));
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

/** Hands a provider's ids back as they came, unless they are missing, repeated or not accepted. */
class CallIds {
  readonly #used = new Set<string>();
  readonly #unanswered: string[] = [];

  ask(given: string): string {
    let id = given;
    for (let n = this.#used.size; !/^[\w-]{1,64}$/.test(id) || this.#used.has(id); n += 1) {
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
