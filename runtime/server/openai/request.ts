// Reads a Chat Completions request. Only its last message becomes a prompt. The earlier ones serve to find
// the session, so a forged reply, tool result or system text reaches nothing.
import { z } from "zod";
import type { PromptPart } from "../../api/types.ts";
import { Refusal } from "../../http/problem.ts";
import { filePart } from "../chat/new-message.ts";
import { digestOf } from "../sessions/access.ts";

const contentPart = z.looseObject({
  type: z.string(),
  text: z.string().optional(),
  image_url: z.looseObject({ url: z.string() }).optional(),
  file: z
    .looseObject({ file_data: z.string().optional(), filename: z.string().optional() })
    .optional(),
});

const message = z.looseObject({
  role: z.string(),
  content: z.union([z.string(), z.array(contentPart)]).nullish(),
});

export const completionRequest = z
  .looseObject({
    model: z.string().describe("The agent."),
    messages: z.array(message).min(1).describe("The last must be the user's."),
    stream: z.boolean().nullish(),
    stream_options: z.looseObject({ include_usage: z.boolean().nullish() }).nullish(),
    n: z.literal(1, "an agent gives one answer").nullish(),
  })
  .meta({ examples: [{ model: "logos", messages: [{ role: "user", content: "Hi" }] }] });

export type CompletionRequest = z.output<typeof completionRequest>;

export interface Completion {
  prompt: PromptPart[];
  /** For each of the user's messages, a digest of the model's name and of their messages up to that one. */
  fingerprints: string[];
  /** The text of the last reply in the posted history. */
  lastReply: string | undefined;
  /** A digest of the whole body. */
  digest: string;
}

export function readCompletion(body: CompletionRequest): Completion {
  const { model, messages } = body;
  const last = messages.at(-1);
  if (last?.role !== "user")
    throw new Refusal(
      "bad_usage",
      "The last message must be the user's. The agent runs its own tools.",
    );
  const fingerprints: string[] = [];
  for (const { role, content } of messages)
    if (role === "user")
      fingerprints.push(digestOf([fingerprints.at(-1) ?? model, partsOf(content)], 16));
  const reply = messages.findLast(({ role }) => role === "assistant");
  return {
    prompt: partsOf(last.content).map(promptPartOf),
    fingerprints,
    lastReply:
      reply &&
      partsOf(reply.content)
        .map(({ text }) => text ?? "")
        .join(""),
    digest: digestOf(body, 16),
  };
}

function partsOf(content: z.output<typeof message>["content"]): z.output<typeof contentPart>[] {
  return Array.isArray(content) ? content : [{ type: "text", text: content ?? "" }];
}

function promptPartOf({
  type,
  text = "",
  image_url,
  file,
}: z.output<typeof contentPart>): PromptPart {
  if (type === "text") return { type, text };
  if (type === "image_url") return filePart(image_url?.url ?? "", undefined);
  if (type === "file" && file?.file_data)
    return { type, data: file.file_data, name: file.filename };
  throw new Refusal(
    "bad_usage",
    "A message's content can be text, image_url, or a file with file_data.",
  );
}
