import { userInfo } from "node:os";
import type { SessionArgs } from "../../../actors/harness/requests.ts";
import { hasCode, LogosError, prefixed, toError } from "../../../protocol/errors.ts";
import { isObject, toJson } from "../../../protocol/json.ts";
import { checkLine } from "../../../protocol/names.ts";
import { sendableTo } from "../../../store/chart/persisted-chart.ts";
import type { AwaitingCall } from "../../../store/session/calls/gates.ts";
import type { Decision } from "../../../store/session/calls/verdicts.ts";
import { turnCancelled } from "../../../store/session/requests/turn.ts";
import type { SessionState } from "../../../store/session/state.ts";
import { SessionTree } from "../../../store/session/tree.ts";
import type { DecisionOptions, PendingCall } from "../../api/types.ts";
import type { Client } from "../client.ts";

type PendingEntry = AwaitingCall;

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

type DecisionArgs = SessionArgs & { op: "decide" };

/**
 * Records a decision in each sub-agent that it concerns. `finish` is then given the request for the
 * session's own calls, if any were chosen, and the position at which the session was read.
 */
export async function sendDecision<Result>(
  client: Client,
  id: string,
  options: DecisionOptions & Decision & { onEntry?(entry: PendingEntry): void },
  finish: (own: DecisionArgs | undefined, after: number) => Promise<Result>,
): Promise<Result> {
  const { seq, session, approved, reason, by = userName(), args, signal } = options;
  const sessions = await new SessionTree(client.transcript, id).read();
  // The calls are named here, so that a request which is sent again cannot decide a later one.
  const chosen = selectPending(sessions, seq, session);
  checkDecision({ by, args }, [...chosen.values()].flat().length);
  if (signal?.aborted) throw toError(turnCancelled);
  const decisionOn = (entries: PendingEntry[]): DecisionArgs => {
    for (const entry of entries) options.onEntry?.(entry);
    const calls = entries.map(({ call }) => call);
    return toJson(
      { op: "decide", calls, approved, reason, by, args },
      "The decision",
    ) as DecisionArgs;
  };
  const record = (session: string, entries: PendingEntry[]): Promise<unknown> =>
    client.askSession(session, { ...decisionOn(entries), follow: false }, signal).catch((error) => {
      // If the signal has aborted, `finish` cancels the whole turn.
      if (!signal?.aborted) throw error;
    });
  const inSubAgents = [...chosen].filter(([each]) => each !== id);
  // An empty decision throws if this session is held, in which case no sub-agent's call may run.
  if (inSubAgents.length > 0) await record(id, []);
  const decided: string[] = [];
  try {
    for (const [subAgent, entries] of inSubAgents) {
      await record(subAgent, entries);
      decided.push(`"${subAgent}"`);
    }
    const own = chosen.get(id);
    return await finish(own && decisionOn(own), sessions[0].position);
  } catch (error) {
    if (
      hasCode(error, "model_failed", "context_full", "round_limit", "token_limit", "agent_failed")
    )
      throw prefixed(
        "The decision was recorded, and an approved call may have run. Then the turn failed.",
        error,
      );
    if (decided.length === 0 || hasCode(error, "approval_required", "cancelled")) throw error;
    throw prefixed(`The decision was recorded for ${decided.join(", ")}.`, error);
  }
}

/** Returns the calls that a decision applies to, by session. Throws if the choice is not clear. */
function selectPending(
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

function checkDecision({ by, args }: Pick<Decision, "by" | "args">, calls: number): void {
  checkDecider(by);
  if (args !== undefined && !(isObject(args) && calls === 1))
    throw new LogosError(
      "bad_usage",
      '"args" must be an object, and can be given for only one call at a time.',
    );
}

export function checkDecider(by: string | undefined): void {
  if (by !== undefined) checkLine(by, '"by"', maxNameChars);
}

/** A user of a container may have no name. */
export function userName(): string | undefined {
  try {
    return userInfo().username || undefined;
  } catch {
    return undefined;
  }
}
