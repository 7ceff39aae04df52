// A session's lifecycle. `phaseOf` decides which phase a session is in, from its state alone, and the
// harness, the supervisor and clients all act on that one answer.
import { nextTimer } from "../chart/persisted-chart.ts";
import { earlierOf, type SessionState } from "./state.ts";

export type SessionPhase =
  /** No turn is open, and no prompt is queued. The chart may still have a timer. */
  | { type: "idle" }
  /** A call of the open turn needs a harness, or a queued prompt or a cleanup is about to begin. */
  | { type: "running" }
  /** The open turn can do nothing until a person approves or denies a call. */
  | { type: "awaitingApproval" }
  /** The open turn waits for a timer, an event, a sub-agent or a settlement, and needs no process meanwhile. */
  | { type: "waiting" }
  /** Nothing runs until a person resumes or cancels. `chartChanged` also ends if the chart is mended. */
  | { type: "held"; reason: string; chartChanged: boolean }
  /** The session is a fork or an import. Its original may have acted since, so only a request wakes it. */
  | { type: "dormant" }
  /** An undo has begun, and must finish before any turn. */
  | { type: "undoing" };

export function phaseOf(state: SessionState): SessionPhase {
  const { undo, held, dormant, openTurn, queue, calls } = state;
  if (undo && !undo.end && !held?.restored) return { type: "undoing" };
  if (held) return { type: "held", reason: held.reason, chartChanged: held.misfit === true };
  if (dormant) return { type: "dormant" };
  if (!openTurn) return { type: queue.size > 0 ? "running" : "idle" };
  if (calls.hasRunningCall || state.chart?.cleanup?.steps) return { type: "running" };
  return { type: calls.gates.pendingApproval.length > 0 ? "awaitingApproval" : "waiting" };
}

export function isInPhase(state: SessionState, ...types: SessionPhase["type"][]): boolean {
  return types.includes(phaseOf(state).type);
}

/** Whether the session has work to do now. Abandoned sub-agents must be stopped in every phase. */
export function needsProcess(state: SessionState): boolean {
  return isInPhase(state, "running", "undoing") || state.calls.abandonedSubAgents.size > 0;
}

/** When a timer is next to wake the session, in milliseconds since 1970. */
export function wakeTimeOf(state: SessionState): number | undefined {
  return isInPhase(state, "held", "dormant") ? undefined : state.dueAt;
}

/**
 * What `wakeTimeOf` will be once the open turn has ended, which lifts most holds. A restored session is
 * not woken for a timer that is already due, since that may have fired after the backup was taken.
 */
export function wakeTimeAfterTurn(state: SessionState, now: number): number | undefined {
  const { held, dormant, chart, calls } = state;
  const at =
    dormant || held?.misfit ? undefined : earlierOf(nextTimer(chart)?.at, calls.gates.nextExpiry);
  return held?.restored && at !== undefined && at <= now ? undefined : at;
}

/** Whether a removal would cut work short. The open turn of a copy is its original's to finish. */
export function hasWorkAhead(state: SessionState): boolean {
  const hasOwnTurn = state.openTurn !== undefined && !state.dormant;
  const awaitsPerson = state.calls.gates.undecided.length > 0;
  return hasOwnTurn || awaitsPerson || needsProcess(state) || wakeTimeOf(state) !== undefined;
}
