import { hasCode, messageOf } from "../../protocol/errors.ts";
import type { SessionState } from "../../store/session/state.ts";
import { UnknownFormat } from "../../store/stream/format.ts";
import type { PendingCall } from "../api/types.ts";
import { pendingIn } from "./approvals.ts";

export type SessionStatus = {
  state:
    | "idle"
    | "done"
    | "unfinished"
    | "waiting"
    | "undoing"
    | "held"
    | "failed"
    | "cancelled"
    | "damaged"
    | "unreadable";
  /** Why it is held, failed, damaged or unreadable. */
  reason?: string;
  pending?: PendingCall[];
};

export function statusOf(state: SessionState): SessionStatus {
  const { held, openTurn, lastTurn, calls } = state;
  const pending = pendingIn([state]);
  if (state.undoing) return { state: "undoing" };
  if (held) return { state: "held", reason: held.reason };
  if ([...calls.open.keys()].some((call) => state.isCallOfForkedSession(call)))
    return { state: "cancelled" };
  if (pending.length > 0) return { state: "waiting", pending };
  if (state.working) return { state: "unfinished" };
  if (openTurn) return { state: "waiting" };
  if ((lastTurn ?? state.delegatedTurn)?.error?.code === "cancelled") return { state: "cancelled" };
  if (lastTurn?.error) return { state: "failed", reason: lastTurn.error.message };
  return { state: state.chart?.snapshot.status === "done" ? "done" : "idle" };
}

/** Of one that could not be read. Only damage is a reason to remove or restore it. */
export function statusAfter(error: unknown): SessionStatus {
  const damaged = hasCode(error, "bad_transcript") && !(error instanceof UnknownFormat);
  return { state: damaged ? "damaged" : "unreadable", reason: messageOf(error) };
}
