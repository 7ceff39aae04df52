import { BoundedMap } from "../../../protocol/async/bounded-map.ts";
import { describeState } from "../../../store/chart/persisted-chart.ts";
import type { SessionSummary } from "../../../store/index/summary.ts";
import { loadSession } from "../../../store/session/load.ts";
import type { History } from "../history/history.ts";
import { maxListed } from "../history/session-list.ts";
import { type WaitingCalls, waitingCallsOf } from "./session.ts";

/** A session that waits for a person. `held` is why it is on hold, if it is. */
export type InboxRow = WaitingCalls & {
  id: string;
  owner?: string;
  about: string;
  since: number;
  chartState: string;
  wakesAt?: number;
  events: string[];
  held?: string;
};

export type InboxView = { rows: InboxRow[]; more: boolean };

/** The calls that waited for a person, by a session's unique id and position. */
const known = new BoundedMap<string, WaitingCalls>(2 * maxListed);

export async function inboxView(history: History): Promise<InboxView> {
  const { awaiting } = history.list;
  const rows: InboxRow[] = [];
  for (const summary of awaiting.slice(0, maxListed)) {
    const {
      id,
      firstPrompt: about,
      updatedAt: since,
      value = {},
      wakesAt,
      awaits,
      reason,
    } = summary;
    rows.push({
      id,
      owner: summary.owner,
      about,
      since,
      chartState: describeState(value),
      wakesAt,
      ...(await waitingCallsIn(history, summary)),
      events: awaits?.events ?? [],
      held: awaits?.resume && (reason ?? ""),
    });
  }
  return { rows, more: awaiting.length > maxListed };
}

async function waitingCallsIn(
  { transcript }: History,
  { id, streamId, seq, awaits }: SessionSummary,
): Promise<WaitingCalls> {
  if (!awaits?.approvals && !awaits?.outcomes) return { approvals: [], unsettled: [] };
  const key = `${streamId} ${seq}`;
  const calls = known.get(key) ?? waitingCallsOf(await loadSession(transcript, id));
  known.set(key, calls);
  return calls;
}
