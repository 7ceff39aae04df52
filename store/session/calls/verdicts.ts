// The entries that record what hooks and people decide about calls. They are part of the stored format in entries.ts.
import type { Failure } from "../../../protocol/errors.ts";
import type { Ruling } from "../../../protocol/hooks.ts";
import type { Json, JsonObject } from "../../../protocol/json.ts";
import type { Outcome } from "../../../protocol/messages.ts";

/**
 * What one kind of hook has decided. For `beforeTool`, `args` replace the call's, and `asks` means that
 * it needs approval, for whatever reason.
 */
export type VerdictEntry = { type: "verdict"; rulings: Ruling[]; deny?: string } & (
  | { hook: "beforePrompt" }
  | { hook: "afterTool" | "afterReply"; call: string }
  | { hook: "beforeTool"; call: string; args?: Json; asks?: ApprovalTerms }
);

/** Why a call needs approval, and when it is denied for want of one, in milliseconds since 1970. */
export type ApprovalTerms = { reason?: string; expiresAt?: number };

/** A `deferred` call gets its result at once, and its request stays open after the turn. `agent` made it. */
export type ApprovalRequest = {
  type: "approval.request";
  call: string;
  deferred?: true;
  agent?: string;
} & ApprovalTerms;

/** `by` names who decided. `args` replace the call's. With `checked`, hooks must see the call again. */
export type Decision = {
  approved: boolean;
  reason?: string;
  by?: string;
  args?: JsonObject;
  checked?: true;
};

/** What a person has approved since the model asked: the deferred `call` of `agent`, with these `args`. */
export type Grant = { call: string; args: Json; agent?: string };

/** `lapsed` says why a call was denied though nobody decided. */
export type DecisionEntry = {
  type: "approval.decision";
  call: string;
  request: string;
  lapsed?: "expired" | "withdrawn";
} & Decision;

/** The call stays open until it is settled. `error` is what the model would have been told. */
export type OutcomeUnknown = { type: "outcome.unknown"; call: string; error: Failure };

/** The outcome is the call's. It is a person's word, unless it is the tool's own answer, which came `late`. */
export type OutcomeSettled = {
  type: "outcome.settled";
  call: string;
  request: string;
  by?: string;
  late?: true;
  /** The call took effect, though a hook has replaced its late result by an error. */
  withheld?: true;
} & Outcome;

export function hasHappened(settled: OutcomeSettled): boolean {
  return "result" in settled || !!settled.withheld;
}

/** A call whose outcome stayed unknown: its tool, and a digest of its arguments. */
export type Doubt = [tool: string, argsDigest: string];
