import type { SessionSummary } from "../../../store/index/summary.ts";
import type { History } from "../history/history.ts";
import { maxListed } from "../history/session-list.ts";
import { latestAt } from "../history/stream-index.ts";

/** A row has no `state` at a time for which the session's history has not been read. */
type SessionRow = {
  id: string;
  updated: number;
  about: string;
  state?: string;
  withheld?: number;
};

export type SessionsView = { rows: SessionRow[]; more: boolean };

export async function sessionsView(
  history: History,
  filter: string,
  time: number,
): Promise<SessionsView> {
  const summaries = await history.list.matching(filter);
  const rows: SessionRow[] = [];
  for (const summary of summaries) {
    const row = await rowOf(history, summary, time);
    if (row) rows.push(row);
  }
  rows.sort((a, b) => b.updated - a.updated);
  return { rows: rows.slice(0, maxListed), more: summaries.length > maxListed };
}

async function rowOf(
  { sessions, list }: History,
  summary: SessionSummary,
  time: number,
): Promise<SessionRow | undefined> {
  const { id, createdAt, updatedAt: updated, firstPrompt } = summary;
  const index = sessions.get(id);
  // The summary of a session that has just begun may be from before its first prompt.
  const about = firstPrompt || (index?.state.firstPrompt ?? "").slice(0, 200);
  if (index?.problem) return { id, updated, about, state: "damaged" };
  const commit = index && latestAt(index.commits, time);
  if (commit)
    return { id, updated: commit.time, about, state: commit.state, withheld: commit.withheld };
  if (index?.isWhole || time < createdAt) return undefined;
  if (time < updated) return { id, updated: createdAt, about };
  return { id, updated, about, state: summary.state, withheld: await list.countApprovals(summary) };
}
