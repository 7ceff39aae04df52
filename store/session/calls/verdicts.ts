// The entries that record what hooks and approvers decide. They are part of the stored format in entries.ts.
import type { Ruling } from "../../../protocol/hooks.ts";
import type { Json, JsonObject } from "../../../protocol/json.ts";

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

/** A `deferred` call gets its result at once, and its request stays open after the turn. */
export type ApprovalRequest = {
  type: "approval.request";
  call: string;
  deferred?: true;
} & ApprovalTerms;

/** `by` names who decided. `args` replace the call's. */
export type Decision = { approved: boolean; reason?: string; by?: string; args?: JsonObject };

/** `lapsed` says why a call was denied though nobody decided. */
export type DecisionEntry = {
  type: "approval.decision";
  call: string;
  request: string;
  lapsed?: "expired" | "withdrawn";
} & Decision;
