import { LogosError } from "../../protocol/errors.ts";
import { sendableTo } from "../../store/chart/persisted-chart.ts";
import type { ToolCall } from "../../store/session/entries.ts";
import type { SessionState } from "../../store/session/state.ts";
import type { Entry } from "../../store/stream/transcript.ts";
import type { DecisionOptions, PendingCall } from "../api/types.ts";

export type PendingEntry = Entry<ToolCall>;

/** A session, followed by the sub-agents that it waits for. */
type SessionWithSubAgents = [SessionState, ...SessionState[]];

function pendingEntriesIn(state: SessionState): PendingEntry[] {
  return state.calls.pendingApproval.filter(({ call }) => !state.isCallBeforeFork(call));
}

export function pendingIn(sessions: SessionWithSubAgents): PendingCall[] {
  return sessions.flatMap((state, i) =>
    pendingEntriesIn(state).map(({ seq, name, args }) => ({
      seq,
      tool: name,
      args,
      ...(i > 0 && { session: state.stream.name }),
    })),
  );
}

/** Returns the calls that a decision applies to, by session. Throws if the choice is not clear. */
export function selectPending(
  sessions: SessionWithSubAgents,
  seq: DecisionOptions["seq"],
  session: string | undefined,
): Map<string, PendingEntry[]> {
  const chosen = new Map<string, PendingEntry[]>();
  for (const state of sessions) {
    const { name } = state.stream;
    const calls = pendingEntriesIn(state).filter((call) =>
      [undefined, "all", call.seq].includes(seq),
    );
    if (calls.length > 0 && name === (session ?? name)) chosen.set(name, calls);
  }
  const { length } = [...chosen.values()].flat();
  if (length === 1 || (length > 1 && seq === "all")) return chosen;
  const choices = pendingIn(sessions)
    .map((call) => `${call.seq} (${call.tool}${call.session ? ` in "${call.session}"` : ""})`)
    .join(", ");
  const { stream, chart } = sessions[0];
  const whose = sessions.length > 1 ? " A sub-agent's id can take the place of its parent's." : "";
  const events = sendableTo(chart);
  const instead =
    events.length > 0 ? ` Its chart takes \`logos send ${stream.name} ${events.join("|")}\`.` : "";
  const message = choices
    ? `Say which call: ${choices}, or all.${whose}`
    : `Session "${stream.name}" has no call that waits for approval.${instead}`;
  throw new LogosError("bad_usage", message);
}
