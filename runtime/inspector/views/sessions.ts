import { truncate } from "../../../protocol/text/truncate.ts";
import type { Awaited, ListingKey, SessionSummary } from "../../../store/index/summary.ts";
import { readSummary } from "../../../store/session/listing.ts";

import type { History } from "../history/history.ts";
import { maxListed, type SessionFilter } from "../history/session-list.ts";
import { latestAt } from "../history/stream-index.ts";

/** A row has no `state` at a time for which the session's history has not been read. */
export type SessionRow = {
  id: string;
  /** The id that a sub-agent's parent gave it. */
  actor?: string;
  owner?: string;
  agent?: string;
  updated: number;
  about: string;
  state?: string;
  /** The start of why the session has failed, or is on hold, now. */
  reason?: string;
  awaits?: Awaited;
};

export type SessionsView = {
  rows: SessionRow[];
  /** Where the following page begins, if there is one. */
  next?: ListingKey;
  /** The owners and the agents of the newest and the listed sessions, for the filters to suggest. */
  owners: string[];
  agents: string[];
};

/** A session and its sub-agents, each after its parent. `more` means that some are left out. */
export type FamilyView = {
  rows: (SessionRow & { depth: number; isUndone: boolean })[];
  more: boolean;
};

export async function sessionsView(
  history: History,
  filter: SessionFilter,
  time: number,
): Promise<SessionsView> {
  const summaries = await history.list.matching(filter);
  const listed = summaries.slice(0, maxListed);
  const rows = listed.flatMap((summary) => rowOf(history, summary, time) ?? []);
  const last = summaries.length > maxListed ? listed.at(-1) : undefined;
  const known = [...history.list.newest, ...listed];
  const namesOf = (key: "owner" | "agent"): string[] =>
    [...new Set(known.flatMap((summary) => summary[key] ?? []))].sort();
  return {
    owners: namesOf("owner"),
    agents: namesOf("agent"),
    rows: rows.sort((a, b) => b.updated - a.updated),
    next: last && [last.updatedAt, last.id],
  };
}

/** Returns the whole tree that a session is in. */
export async function familyView(history: History, id: string, time: number): Promise<FamilyView> {
  const { transcript, list } = history;
  const family: FamilyView = { rows: [], more: false };
  const visit = async (summary: SessionSummary, depth: number): Promise<void> => {
    const row = rowOf(history, summary, time);
    if (!row) return;
    family.more ||= family.rows.length >= maxListed;
    if (family.more) return;
    const isUndone = !!history.sessions.get(family.rows[0]?.id ?? "")?.undoneIn(row.id, time)
      .length;
    family.rows.push({ ...row, depth, isUndone });
    const children = await list.matching({ parent: summary.id });
    for (const child of children.toSorted(byActorThenStart)) await visit(child, depth + 1);
  };
  const summaryOf = async (id: string): Promise<SessionSummary | undefined> =>
    list.newest.find((each) => each.id === id) ?? readSummary(transcript, id);
  let root = await summaryOf(id);
  for (
    let parent = root;
    parent;
    parent = parent.parent ? await summaryOf(parent.parent) : undefined
  )
    root = parent;
  if (root) await visit(root, 0);
  return family;
}

function byActorThenStart(a: SessionSummary, b: SessionSummary): number {
  const byActor = (a.actor ?? "").localeCompare(b.actor ?? "", undefined, { numeric: true });
  return byActor || a.createdAt - b.createdAt;
}

function rowOf(
  { sessions }: History,
  summary: SessionSummary,
  time: number,
): SessionRow | undefined {
  const { id, actor, owner, agent, createdAt, updatedAt: updated, firstPrompt } = summary;
  if (time < createdAt) return undefined;
  const index = sessions.get(id);
  // The summary of a session that has just begun may be from before its first prompt.
  const about = firstPrompt || (index?.state.firstPrompt ?? "").slice(0, 200);
  const row = {
    id,
    actor,
    owner,
    agent,
    about,
    updated,
    reason: summary.reason && truncate(summary.reason, 200),
  };
  if (index?.problem) return { ...row, state: "damaged" };
  const commit = index && latestAt(index.commits, time);
  if (commit) {
    const { state, awaits, agent } = commit;
    return { ...row, updated: commit.time, state, awaits, agent };
  }
  if (time < updated) return { ...row, updated: createdAt };
  return { ...row, state: summary.state, awaits: summary.awaits };
}
