import type { SessionStatus as StoredStatus } from "../../store/index/summary.ts";
import type { SessionState } from "../../store/session/state.ts";
import { statusOf as storedStatusOf } from "../../store/session/summary.ts";
import type { PendingCall } from "../api/types.ts";
import { pendingIn } from "./approvals.ts";

export { statusAfter } from "../../store/session/summary.ts";

export type SessionStatus = StoredStatus & { pending?: PendingCall[] };

/** Adds the calls that await approval to a session's status. */
export function statusOf(state: SessionState): SessionStatus {
  const status = storedStatusOf(state);
  const pending = status.state === "waiting" ? pendingIn([state]) : [];
  return pending.length > 0 ? { ...status, pending } : status;
}
