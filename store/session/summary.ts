// Describes a session for the index, `logos sessions` and the visualizer.

import { messageOf } from "../../protocol/errors.ts";
import { truncate } from "../../protocol/text/truncate.ts";
import { sendableTo, shapeOfChart } from "../chart/persisted-chart.ts";
import type { Awaited, SessionStatus, SessionSummary } from "../index/summary.ts";
import { isDamage } from "../stream/format.ts";
import { isInPhase, needsProcess, phaseOf, wakeTimeOf } from "./phase.ts";
import type { SessionState } from "./state.ts";

const firstPromptChars = 200;

export function summaryOf(state: SessionState, status = statusOf(state)): SessionSummary {
  const wakesAt = wakeTimeOf(state);
  const awaitsSubAgent = state.calls.subAgents.length > 0 && !isInPhase(state, "held", "dormant");
  const client = state.client === undefined ? "" : `(MCP client ${state.client})`;
  return {
    id: state.stream.name,
    seq: state.position,
    streamId: state.id,
    ...status,
    createdAt: state.createdAt,
    updatedAt: state.activeAt,
    entryAt: state.updatedAt,
    owner: state.profile.owner,
    agent: state.agent,
    value: state.chart?.snapshot.value,
    turns: state.turnCount,
    usage: state.usage,
    firstPrompt: truncate(
      (state.firstPrompt ?? client).replace(/\s+/g, " ").trim(),
      firstPromptChars,
    ),
    wakesAt,
    dueAt: needsProcess(state) || awaitsSubAgent ? 0 : wakesAt,
    parent: state.parent?.session || undefined,
    actor: state.parent?.actor,
    machine: state.chart ? shapeOfChart(state.chart) : undefined,
    forkedFrom: state.forkedFrom,
    awaits: awaitedBy(state, status),
  };
}

/** An idle chart that takes a prompt has finished its work, whatever other events it takes. */
export function awaitedBy(session: SessionState, { state }: SessionStatus): Awaited | undefined {
  const { calls, chart, openTurn, delegatedTurn } = session;
  if (state === "held") return { resume: true };
  const approvals = (state === "waiting" ? calls.gates.awaitingDecision : calls.gates.undecided)
    .length;
  const outcomes = state === "waiting" ? calls.unknown.unsettled.length : 0;
  if (approvals + outcomes > 0)
    return { ...(approvals > 0 && { approvals }), ...(outcomes > 0 && { outcomes }) };
  if (!/^(waiting|idle|failed|cancelled)$/.test(state) || delegatedTurn?.ended) return undefined;
  const events = sendableTo(chart);
  const isPartWay = openTurn ? state === "waiting" : !chart?.accepts.includes("prompt");
  return isPartWay && events.length > 0 ? { events } : undefined;
}

/** Describes a session's phase in the words of `logos sessions` and the visualizer. */
export function statusOf(state: SessionState): SessionStatus {
  const phase = phaseOf(state);
  if (phase.type === "undoing") return { state: "undoing" };
  if (phase.type === "held") return { state: "held", reason: phase.reason };
  // A fork that was made in the middle of a call will cancel that turn as soon as it runs.
  if ([...state.calls.open.keys()].some((call) => state.isCallBeforeFork(call)))
    return { state: "cancelled" };
  if (state.calls.gates.pendingApproval.length + state.calls.unknown.unsettled.length > 0)
    return { state: "waiting" };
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
  return { state: isDamage(error) ? "damaged" : "unreadable", reason: messageOf(error) };
}
