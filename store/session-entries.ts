import type { Destination } from "../protocol/caller.ts";
import type { Route } from "../protocol/catalog.ts";
import type { Failure } from "../protocol/errors.ts";
import type { Json, JsonObject } from "../protocol/json.ts";
import type { Outcome } from "../protocol/messages.ts";
import type { Patch } from "./patch.ts";
import type { Entry, Identity } from "./transcript.ts";

export type Usage = { inputTokens: number; outputTokens: number };

/** `extra` holds a provider's own fields, such as a thinking signature, as they came. */
export type Part = { extra?: JsonObject } & (
  | { type: "text" | "reasoning"; text: string }
  | CallPart
);

export type CallPart = {
  type: "call";
  /** The provider's id: data to hand back to it, never a key. */
  id: string;
  name: string;
  args: Json;
  /** Why the call must not run, such as that its arguments were cut off. */
  flaw?: string;
};

export type ModelReply = {
  parts: Part[];
  finish: "stop" | "calls" | "length" | "filtered" | "other";
  usage: Usage;
  /** Which provider and model replied. Only that one is sent `extra` and reasoning again. */
  origin: string;
};

export type ToolSpec = { name: string; description: string; input: JsonObject };

/** What the model is shown beside the conversation. Recorded only when it changes. */
export type ModelContext = { system: string; tools: ToolSpec[]; resultChars: number };

export type ModelRequest = { type: "model.request"; call: string; digest: string };

export type ToolCall = {
  type: "tool.call";
  call: string;
  name: string;
  args: Json;
  /** Which of the calls in the model's last reply this is. */
  asked?: number;
} & ({ route: Route } | { refusal: Failure });

/** A call as an undo speaks of it. */
export type UndoItem = {
  /** Where the session's own call is in its log. */
  seq: number;
  tool: string;
  /** The start of its arguments, or which tool made it. */
  detail: string;
};

/** What an undo did, or would do, newest first. */
export type UndoReport = {
  undone: (UndoItem & { how: "reversed" | "compensated" })[];
  /** What could not be taken back. */
  left: (UndoItem & { reason: string })[];
  /** What keeps the undo from starting. Only a dry run gives any. */
  conflicts: (UndoItem & { reason: string })[];
};

export type UndoBegin = { type: "undo.begin"; request: string; to: number };
/** `notice` is what the model is told. */
export type UndoEnd = { type: "undo.end"; report: UndoReport; notice: string; error?: Failure };

export type Decision = { approved: boolean; reason?: string };

export type SessionBody =
  | Identity
  | { type: "prompt"; request: string; text: string }
  | ({ type: "context" } & ModelContext)
  | ModelRequest
  | { type: "model.text"; call: string; attempt: string; text: string }
  | { type: "model.retry"; call: string; reason: string; delayMs: number }
  | ({ type: "model.reply"; call: string } & ModelReply)
  | { type: "model.error"; call: string; error: Failure }
  | ToolCall
  | { type: "approval.request"; call: string }
  | ({ type: "approval.decision"; call: string; request: string } & Decision)
  /** Where the call is about to go, if its own entry does not tell. */
  | ({ type: "tool.sent"; call: string } & Destination)
  | ({ type: "tool.result"; call: string } & Outcome)
  /** An answer that came after its call already had a result. */
  | ({ type: "note"; call: string } & Outcome)
  /** One transition of the statechart. The event's data is in the entry that caused it. */
  | { type: "step"; event: string; patch: Patch[] }
  /** A cold switch. `request` is set when someone asked for a held turn to go on. */
  | { type: "resumed"; request?: string }
  | { type: "set_aside"; reason: string }
  | UndoBegin
  | UndoEnd
  | { type: "turn.end"; digest: string; error?: Failure };

export type SessionEntry = Entry<SessionBody>;

export function textOf(parts: Part[], type: "text" | "reasoning" = "text"): string {
  return parts.map((part) => (part.type === type ? part.text : "")).join("");
}

export function callsOf(parts: Part[]): CallPart[] {
  return parts.filter((part) => part.type === "call");
}
