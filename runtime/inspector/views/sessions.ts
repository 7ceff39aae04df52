import type { History } from "../history/history.ts";
import { latestAt } from "../history/stream-index.ts";

/** Only a session that has been read has more than its id and its time. */
type SessionRow = {
  id: string;
  updated: number;
  state?: string;
  withheld?: number;
  about?: string;
};

export type SessionsView = { rows: SessionRow[]; more: number };

const maxRows = 200;

export function sessionsView(history: History, filter: string, time: number): SessionsView {
  const wanted = filter.toLowerCase();
  const rows = history
    .newestFirst()
    .flatMap((id) => rowOf(history, id, time) ?? [])
    .filter(({ id, about = "" }) => `${id} ${about}`.toLowerCase().includes(wanted));
  return { rows: rows.slice(0, maxRows), more: Math.max(rows.length - maxRows, 0) };
}

function rowOf({ sessions, updated }: History, id: string, time: number): SessionRow | undefined {
  const index = sessions.get(id);
  if (!index || index.problem)
    return { id, updated: updated.get(id) ?? 0, state: index && "damaged" };
  const commit = latestAt(index.commits, time);
  const { firstPrompt, client } = index.state;
  const about = firstPrompt ?? (client === undefined ? "" : `MCP client ${client}`);
  const { state, withheld } = commit ?? {};
  return commit && { id, updated: commit.time, state, withheld, about: about.slice(0, 200) };
}
