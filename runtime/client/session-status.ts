import { hasCode, messageOf } from "../../protocol/errors.ts";
import { needsProcess, phaseOf } from "../../store/session/phase.ts";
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
  /** Why the session is held, failed, damaged or unreadable. */
  reason?: string;
  pending?: PendingCall[];
};

/** Describes a session's phase in the words of `logos sessions` and the visualizer. */
export function statusOf(state: SessionState): SessionStatus {
  const phase = phaseOf(state);
  if (phase.type === "undoing") return { state: "undoing" };
  if (phase.type === "held") return { state: "held", reason: phase.reason };
  // A fork that was made in the middle of a call will cancel that turn as soon as it runs.
  if ([...state.calls.open.keys()].some((call) => state.isCallBeforeFork(call)))
    return { state: "cancelled" };
  const pending = pendingIn([state]);
  if (pending.length > 0) return { state: "waiting", pending };
  if (needsProcess(state)) return { state: "unfinished" };
  return state.openTurn ? { state: "waiting" } : statusOfLastTurn(state);
}

function statusOfLastTurn({ lastTurn, delegatedTurn, chart }: SessionState): SessionStatus {
  if ((lastTurn ?? delegatedTurn)?.error?.code === "cancelled") return { state: "cancelled" };
  if (lastTurn?.error) return { state: "failed", reason: lastTurn.error.message };
  return { state: chart?.snapshot.status === "done" ? "done" : "idle" };
}

/** The status of a session that could not be read. Only a damaged one should be removed or restored. */
export function statusAfter(error: unknown): SessionStatus {
  const damaged = hasCode(error, "bad_transcript") && !(error instanceof UnknownFormat);
  return { state: damaged ? "damaged" : "unreadable", reason: messageOf(error) };
}
