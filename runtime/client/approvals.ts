import { userInfo } from "node:os";
import { LogosError } from "../../protocol/errors.ts";
import { isObject } from "../../protocol/json.ts";
import { checkLine } from "../../protocol/names.ts";
import { sendableTo } from "../../store/chart/persisted-chart.ts";
import type { AwaitingCall } from "../../store/session/calls/gates.ts";
import type { Decision } from "../../store/session/calls/verdicts.ts";
import type { SessionState } from "../../store/session/state.ts";
import type { DecisionOptions, PendingCall } from "../api/types.ts";

export type PendingEntry = AwaitingCall;

const maxNameChars = 256;

/** A session, followed by the sub-agents that it waits for. */
type SessionWithSubAgents = [SessionState, ...SessionState[]];

function pendingEntriesIn(state: SessionState): PendingEntry[] {
  return state.calls.gates.awaitingDecision.filter(({ call }) => !state.isCallBeforeFork(call));
}

export function pendingIn(sessions: SessionWithSubAgents): PendingCall[] {
  return sessions.flatMap((state, i) =>
    pendingEntriesIn(state).map(({ seq, name, args, reason, expiresAt }) => ({
      seq,
      tool: name,
      args,
      ...(reason !== undefined && { reason }),
      ...(expiresAt !== undefined && { expiresAt }),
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

export function checkDecision({ by, args }: Pick<Decision, "by" | "args">, calls: number): void {
  if (by !== undefined) checkLine(by, '"by"', maxNameChars);
  if (args !== undefined && !(isObject(args) && calls === 1))
    throw new LogosError(
      "bad_usage",
      '"args" must be an object, and can be given for only one call at a time.',
    );
}

/** A user of a container may have no name. */
export function userName(): string | undefined {
  try {
    return userInfo().username || undefined;
  } catch {
    return undefined;
  }
}
