// Tests on the outcome of a call, and the errors that callers and providers share.
import type { Request } from "../bus/bus.ts";
import { originOf } from "../call-id.ts";
import { type ErrorCode, type Failure, LogosError, toError } from "../errors.ts";
import type { Json } from "../json.ts";
import type { Outcome } from "../messages.ts";

export function hasErrorCode(outcome: Outcome, ...codes: ErrorCode[]): boolean {
  return "error" in outcome && codes.includes(outcome.error.code);
}

/** Whether an attempt is known to have started nothing, because no provider accepted it. */
export function wasNotAccepted(outcome: Outcome): boolean {
  return hasErrorCode(outcome, "no_recipient", "stopping");
}

/** Whether only the attempt has failed, so that the call can be sent again under the same id. */
export function isTransient(outcome: Outcome): boolean {
  return hasErrorCode(outcome, "no_recipient", "stopping", "link_lost");
}

/** Returns the result, or throws the error. */
export function unwrap(outcome: Outcome): Json {
  if ("error" in outcome) throw toError(outcome.error);
  return outcome.result;
}

/** The model reads this message, and must not take it as permission to repeat the call. */
export function outcomeUnknown(reason: string): Failure {
  return {
    code: "outcome_unknown",
    message: `${reason} The call may or may not have taken effect. Check before you try it again.`,
  };
}

export function diedDuring(tool: string): string {
  return `The process running ${tool} died during the call.`;
}

export function approvalRequired({ id, name }: Request): LogosError {
  const advice =
    originOf(id).depth > 0
      ? "A tool may call it only in a call that was approved, so mark that tool for approval too."
      : "Give it with `logos call --approved`, or with { approved: true }.";
  return new LogosError("approval_required", `${name} needs approval, and did not run. ${advice}`);
}
