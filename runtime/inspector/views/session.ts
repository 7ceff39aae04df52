import { LogosError } from "../../../protocol/errors.ts";
import { sessionAddress, systemNodes } from "../../../protocol/names.ts";
import {
  describeState,
  nextTimer,
  type PersistedRootChart,
  sendableTo,
} from "../../../store/chart/persisted-chart.ts";
import type { Awaited } from "../../../store/index/summary.ts";
import type { ApprovalTerms } from "../../../store/session/calls/verdicts.ts";
import { prune } from "../../../store/session/conversation/tool-result-view.ts";
import type { SessionState } from "../../../store/session/state.ts";
import { noUsage, type Usage } from "../../../store/session/usage.ts";
import type { Processes } from "../../../store/system/process-entries.ts";
import { pendingIn } from "../../client/decisions/approvals.ts";
import { unsettledIn } from "../../client/decisions/settlements.ts";
import type { History } from "../history/history.ts";
import type { Item } from "../history/items.ts";
import { describeDeath } from "../history/process-index.ts";
import type { SessionIndex } from "../history/session-index.ts";
import { latestAt } from "../history/stream-index.ts";

/** A call that awaits approval. `of` is the session that made it, which may be a sub-agent. */
export type ApprovalView = ApprovalTerms & {
  of: string;
  seq: number;
  tool: string;
  args: string;
  /** The call waits in the background, while its session goes on. */
  isDeferred: boolean;
};

/** A call whose outcome is unknown. `key` is the one that its tool was given. */
export type UnsettledView = Pick<ApprovalView, "of" | "seq" | "tool" | "args"> & {
  key: string;
  reason: string;
};

/** The calls that wait for a person. */
export type WaitingCalls = { approvals: ApprovalView[]; unsettled: UnsettledView[] };

export type SessionView = {
  /** At a time before a fork was made, this is its original's id, and the view is the original's. */
  id: string;
  /** The session is a fork that was made after the time that is shown, and its original is gone. */
  isBeforeFork: boolean;
  /** The session's state, which is unset at a time before the session began. */
  state?: string;
  reason?: string;
  /** Whether the session has a process. */
  attended: boolean;
  /** Whether the session is a copy, which goes on only when it is asked to. */
  dormant?: boolean;
  chartState: string;
  accepts: string[];
  wakesAt?: number;
  seq: number;
  usage: Usage;
  /** The first breach of an invariant in the whole transcript, whatever time is shown. */
  breach?: string;
  parent?: string;
  actor?: string;
  owner?: string;
  /** The one of the config's `agents` that was active at the time that is shown. */
  agent?: string;
  /** The session's metadata, as JSON. */
  metadata?: string;
  forkedFrom?: string;
  client?: string;
  awaits?: Awaited;
  /** The calls of this sub-agent that a session above it has taken back. */
  undoneAbove: string[];
  withheld: ApprovalView[];
  unsettled: UnsettledView[];
  /** How many earlier items are left out of `items`. */
  earlier: number;
  items: Item[];
};

const maxItems = 20_000;
const argsChars = 20_000;
const metadataChars = 50_000;

export async function sessionView(
  history: History,
  id: string,
  processes: Processes,
  time: number,
): Promise<SessionView> {
  const index = await sessionIndexOf(history, id, time);
  const process = processes.get(sessionAddress(index.id));
  const { state: sessionState, breach } = index;
  const {
    state,
    reason,
    dormant,
    agent,
    awaits,
    seq = 0,
    usage = noUsage(),
  } = latestAt(index.commits, time) ?? {};
  const { owner, metadata } = sessionState.profile;
  const chart = index.chart.at(time) as PersistedRootChart | null;
  const items = [
    ...index.conversation.at(time).map((item) => withReconciled(history, item, time)),
    ...deathsIn(history, index, time),
  ];
  const waiting = (time === Infinity ? await withSubAgents(history, index) : []).map(
    waitingCallsOf,
  );
  // Drop items by the thousand, so that the page is not sent every item again for each new one.
  const earlier = Math.ceil(Math.max(items.length - maxItems, 0) / 1000) * 1000;
  return {
    id: index.id,
    isBeforeFork: time < index.forkedAt,
    state,
    reason,
    attended: !!process && process.state !== "dead",
    dormant,
    chartState: describeState(chart?.snapshot.value ?? {}),
    accepts: sendableTo(chart),
    wakesAt: nextTimer(chart)?.at,
    seq,
    usage,
    breach,
    parent: sessionState.parent?.session || undefined,
    actor: sessionState.parent?.actor,
    owner,
    agent,
    metadata: metadata && prune(JSON.stringify(metadata, null, 2), metadataChars),
    forkedFrom: sessionState.forkedFrom,
    client: sessionState.client,
    awaits,
    undoneAbove: await undoneAbove(history, index, time),
    withheld: waiting.flatMap(({ approvals }) => approvals),
    unsettled: waiting.flatMap(({ unsettled }) => unsettled),
    earlier,
    items: items
      .sort((a, b) => a.time - b.time || Number(begins(a)) - Number(begins(b)))
      .slice(earlier),
  };
}

/** Adds what a call's `reconcile` had found by `time`, which only its plugin records. */
function withReconciled({ plugins }: History, item: Item, time: number): Item {
  if (item.kind !== "call") return item;
  const answers = plugins.get(item.node ?? "")?.reconciled.get(item.id);
  const answer = answers && latestAt(answers, time);
  return answer ? { ...item, reconciled: { happened: answer.happened } } : item;
}

/**
 * Whether an item starts a call. A commit records calls before their step, so they are sorted last.
 */
function begins(item: Item): boolean {
  return item.kind !== "line" || item.label === "ask";
}

export async function sessionIndexOf(
  history: History,
  id: string,
  time: number,
): Promise<SessionIndex> {
  const index = await history.sessionAt(id, time);
  if (!index) throw new LogosError("unknown_session", `There is no session "${id}".`);
  if (index.problem) throw new LogosError("bad_transcript", index.problem);
  return index;
}

/**
 * Returns the deaths that affected a session: its own, the system's, and any node's that it called.
 */
function deathsIn({ processes }: History, index: SessionIndex, until: number): Item[] {
  const own = sessionAddress(index.id);
  const { ownCalls } = index;
  const shared: string[] = [systemNodes.router, systemNodes.supervisor];
  return processes.deaths.flatMap((death): Item[] => {
    const { id, time } = death;
    const commit =
      time <= until && time >= index.forkedAt ? latestAt(index.commits, time) : undefined;
    const met =
      id === own ||
      (commit?.state === "unfinished" &&
        (shared.includes(id) ||
          ownCalls.some(
            (call) =>
              call.node === id && (call.sent ?? call.time) <= time && time <= (call.end ?? time),
          )));
    if (!commit || !met) return [];
    const text = `${id === own ? "The session's process" : id} ${describeDeath(death)}`;
    return [{ kind: "line", label: "death", seq: commit.seq, time, body: { text } }];
  });
}

async function undoneAbove(
  history: History,
  { id, state }: SessionIndex,
  time: number,
): Promise<string[]> {
  const undone: string[] = [];
  for (let above = state.parent?.session; above; ) {
    const index = await history.session(above);
    undone.push(...(index?.undoneIn(id, time) ?? []));
    above = index?.state.parent?.session;
  }
  return undone;
}

export function waitingCallsOf(state: SessionState): WaitingCalls {
  const deferred = state.calls.gates.undecided;
  const shown = <Call extends { args: unknown }>({ args, ...call }: Call) => ({
    ...call,
    of: state.stream.name,
    args: prune(JSON.stringify(args), argsChars),
  });
  return {
    approvals: pendingIn([state]).map((call) => ({
      ...shown(call),
      isDeferred: deferred.some(({ seq }) => seq === call.seq),
    })),
    unsettled: unsettledIn([state]).map(shown),
  };
}

/** Returns the states of a session and of the sub-agents that it waits for, but for any that is damaged. */
async function withSubAgents(history: History, index: SessionIndex): Promise<SessionState[]> {
  const { state, breach } = index;
  if (breach) return [];
  const states = [state];
  for (const { call, session } of state.calls.subAgents) {
    const inner = !state.isCallBeforeFork(call) && (await history.session(session));
    if (inner) states.push(...(await withSubAgents(history, inner)));
  }
  return states;
}
