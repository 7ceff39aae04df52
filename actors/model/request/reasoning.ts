// OpenAI-compatible servers disagree on the field that carries reasoning, and many refuse any but
// their own. `ChatChunks` records the form in which reasoning came, and this file sends it back so.
import type { LanguageModelV3Message } from "@ai-sdk/provider";
import type { JsonObject } from "../../../protocol/json.ts";
import type { Adjustment } from "./adjustments.ts";

export type AssistantMessage = Extract<LanguageModelV3Message, { role: "assistant" }>;

/** The `extra` of a reasoning part from an OpenAI-compatible server. */
export type ReasoningForm = {
  /** `thinking` stands for Mistral's parts of `content`. The others are fields of the message. */
  field?: "reasoning_content" | "reasoning" | "thinking";
  /** OpenRouter's `reasoning_details`, which carry the upstream provider's signatures. */
  details?: JsonObject[];
};

/** Gemini accepts this in place of a signature, for a call that another model made. */
const unsigned = "skip_thought_signature_validator";

export function withReasoning(
  message: AssistantMessage,
  adjustments: ReadonlySet<Adjustment>,
): AssistantMessage {
  const reasoning = message.content.filter((part) => part.type === "reasoning");
  const forms = reasoning.map(({ providerOptions = {} }) => providerOptions as ReasoningForm);
  const { field, details }: ReasoningForm = Object.assign({}, ...forms);
  const text = reasoning.map((part) => part.text).join("");
  const firstCall = message.content.find((part) => part.type === "tool-call");

  // The SDK copies these fields into the message that it sends.
  const fields: JsonObject = {};
  if (field === "thinking") fields.content = mistralContent(message);
  else if (field) fields[field] = text;
  // DeepSeek and Moonshot want the field on every reply, and some of their models refuse "".
  if (adjustments.has("blankReasoning") && !text) fields.reasoning_content = " ";
  if (details) fields.reasoning_details = details;
  else if (firstCall && adjustments.has("routedSignatures")) {
    const detail = { type: "reasoning.encrypted", format: "google-gemini-v1", index: 0 };
    fields.reasoning_details = [{ ...detail, id: firstCall.toolCallId, data: unsigned }];
  }

  const content = message.content.flatMap((part): AssistantMessage["content"] => {
    if (part.type === "reasoning" && field) return [];
    if (part !== firstCall || !adjustments.has("signatures")) return [part];
    const google = { thoughtSignature: unsigned, ...part.providerOptions?.google };
    return [{ ...part, providerOptions: { ...part.providerOptions, google } }];
  });
  const hasFields = Object.keys(fields).length > 0;
  return {
    ...message,
    content,
    ...(hasFields && { providerOptions: { openaiCompatible: fields } }),
  };
}

function mistralContent({ content }: AssistantMessage): JsonObject[] {
  return content.flatMap((part): JsonObject[] => {
    if (part.type !== "text" && part.type !== "reasoning") return [];
    const text = { type: "text", text: part.text };
    return [part.type === "text" ? text : { type: "thinking", thinking: [text] }];
  });
}
