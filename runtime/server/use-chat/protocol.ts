// The parts of the AI SDK's UI message protocol that Logos uses. Versions 6 and 7 both take all of these
// chunks but `reset-step`.
import { z } from "zod";
import type { Json } from "../../../protocol/json.ts";
import { line } from "../sessions/schemas.ts";

export type TextKind = "text" | "reasoning";

export type Chunk =
  | { type: "start"; messageId: string }
  | { type: "start-step" | "finish-step" | "reset-step" | "abort" }
  | { type: `${TextKind}-start`; id: string }
  | { type: `${TextKind}-delta`; id: string; delta: string }
  | { type: `${TextKind}-end`; id: string; providerMetadata?: { logos: { discarded: true } } }
  | {
      type: "tool-input-available";
      toolCallId: string;
      toolName: string;
      input: Json;
      providerExecuted: true;
    }
  | { type: "tool-approval-request"; toolCallId: string; approvalId: string }
  | { type: "tool-output-available"; toolCallId: string; output: Json }
  | { type: "tool-output-error"; toolCallId: string; errorText: string }
  | { type: "tool-output-denied"; toolCallId: string }
  | { type: "data-progress" | "data-emitted" | "data-handoff"; data: unknown; transient: true }
  | { type: "message-metadata"; messageMetadata: MessageMetadata }
  | { type: "finish"; finishReason: "stop" | "length" | "content-filter" | "tool-calls" }
  | { type: "error"; errorText: string };

/** `seq` is the position in the session up to which an assistant's message is complete. */
export type MessageMetadata = {
  seq?: number;
  queued?: true;
  error?: { code: string; message: string };
};

export type MessagePart = { type: string } & Record<string, unknown>;

export type Message = {
  id: string;
  role: "user" | "assistant";
  parts: MessagePart[];
  metadata?: MessageMetadata;
};

const postedPart = z.looseObject({
  type: z.string(),
  text: z.string().optional(),
  url: z.string().optional(),
  filename: z.string().optional(),
  state: z.string().optional(),
  approval: z
    .looseObject({
      id: z.string(),
      approved: z.boolean().optional(),
      reason: z.string().optional(),
    })
    .optional(),
});

export const postedMessage = z.looseObject({
  id: line(256),
  role: z.enum(["user", "assistant", "system"]),
  parts: z.array(postedPart),
  metadata: z.unknown().optional(),
});

export type PostedMessage = z.output<typeof postedMessage>;

/** The nth regenerate or edit of a message has the key `ID#n.DIGEST`, where the digest is of its request. */
export function keyOfRevision(messageId: string, nth: number, digest: string): string {
  return `${messageId}#${nth}.${digest}`;
}

export function messageIdOf(key: string): string {
  return key.replace(/#\d+\.[\da-f]{12}$/, "");
}

export function replyIdOf(key: string): string {
  return `reply:${key}`;
}

export function approvalIdOf({ seq, session }: { seq: number; session?: string }): string {
  return session === undefined ? String(seq) : `${seq}@${session}`;
}

export function callOfApproval(id: string): { seq: number; session?: string } | undefined {
  const [, seq, session] = /^([1-9]\d{0,14})(?:@([\w.-]{1,64}))?$/.exec(id) ?? [];
  return seq ? { seq: Number(seq), session } : undefined;
}
