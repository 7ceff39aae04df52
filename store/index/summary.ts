// The session index: one summary for each session, so that a listing or a start need not open every
// session. The index is derived from the entries. A commit either carries the session's new summary
// or marks the old one as outdated, so the index never hides work. `store/session/listing.ts` is
// its only user, and brings outdated summaries up to date.

import type { StateValue } from "../chart/persisted-chart.ts";
import type { Usage } from "../session/usage.ts";

export const sessionStatuses = [
  "idle",
  "done",
  "unfinished",
  "waiting",
  "undoing",
  "held",
  "failed",
  "cancelled",
  "damaged",
  "unreadable",
] as const;

export type SessionStatus = {
  state: (typeof sessionStatuses)[number];
  /** Why the session is held, failed, damaged or unreadable. */
  reason?: string;
};

/** What a person can give a session that will not go on without it, or without a timer. */
export type Awaited = { approvals?: number; outcomes?: number; events?: string[]; resume?: true };

/** How a session stood at position `seq`. Times are in milliseconds since 1970. */
export type SessionSummary = SessionStatus & {
  id: string;
  seq: number;
  /** The unique id of the session's stream. */
  streamId: string;
  createdAt: number;
  updatedAt: number;
  /** The time of the entry at `seq`. It is later than `updatedAt` if that entry marks a restore. */
  entryAt: number;
  owner?: string;
  /** The active one of the config's `agents`. */
  agent?: string;
  /** The state of the session's chart. */
  value?: StateValue;
  turns: number;
  usage: Usage;
  firstPrompt: string;
  wakesAt?: number;
  /**
   * When the supervisor must next look at the session: `wakesAt`, or 0 if it has work now or waits
   * for a sub-agent.
   */
  dueAt?: number;
  parent?: string;
  /** The id that the parent's chart gave this sub-agent. */
  actor?: string;
  /** The version and the digest of the machine that last changed the chart. */
  machine?: string;
  forkedFrom?: string;
  awaits?: Awaited;
};

/** A place in a listing: the value that it is sorted by, and then the session's id. */
export type ListingKey = [time: number, id: string];

export interface SummaryQuery {
  /** `newest` and `oldest` sort by `updatedAt`. `due` sorts by `dueAt`, and leaves out sessions with none. */
  order: "newest" | "oldest" | "due";
  /** Only the sessions that come after this place. */
  after?: ListingKey;
  limit: number;
  states?: SessionStatus["state"][];
  /** Only this session's sub-agents, or with null, only sessions that are not sub-agents. */
  parent?: string | null;
  owner?: string;
  agent?: string;
  /** Only the sessions that wait for a person. */
  isAwaiting?: true;
  updatedSince?: number;
  updatedBefore?: number;
  /** Only sessions in which each of these terms was said. `searchTermsOf` makes them. */
  terms?: string[];
}

export interface SummaryIndex {
  /** Lists the sessions that have no summary, or an outdated one. `query` leaves them out. */
  outdated(): Promise<string[]>;
  /** Stores a summary, unless its session has changed since. Resolves to whether it was stored. */
  update(summary: SessionSummary): Promise<boolean>;
  /** While a session is `unfinished`, its summary may be a few seconds behind in all but its `state`. */
  query(query: SummaryQuery): Promise<SessionSummary[]>;
}

/** Gives a summary the time at which its entries were committed, which is a little after they were made. */
export function committedAt(summary: SessionSummary, at = 0): SessionSummary {
  const updatedAt = summary.updatedAt === summary.entryAt ? at : summary.updatedAt;
  return { ...summary, updatedAt, entryAt: at };
}

export function listingKeyOf(summary: SessionSummary, order: SummaryQuery["order"]): ListingKey {
  return [order === "due" ? (summary.dueAt ?? 0) : summary.updatedAt, summary.id];
}

/** Applies all of a query but its `terms` to summaries in memory. */
export function selectSummaries(
  summaries: SessionSummary[],
  query: SummaryQuery,
): SessionSummary[] {
  const { order, after, limit, states, parent } = query;
  const { updatedSince = -Infinity, updatedBefore = Infinity } = query;
  const compare = ([a, aId]: ListingKey, [b, bId]: ListingKey): number =>
    (order === "newest" ? -1 : 1) * (a - b || Number(aId > bId) - Number(aId < bId));
  const matches = (summary: SessionSummary): boolean =>
    (order !== "due" || summary.dueAt !== undefined) &&
    (!after || compare(listingKeyOf(summary, order), after) > 0) &&
    (!states || states.includes(summary.state)) &&
    (!query.isAwaiting || summary.awaits !== undefined) &&
    (parent === undefined || (summary.parent ?? null) === parent) &&
    (query.owner === undefined || summary.owner === query.owner) &&
    (query.agent === undefined || summary.agent === query.agent) &&
    summary.updatedAt >= updatedSince &&
    summary.updatedAt < updatedBefore;
  return summaries
    .filter(matches)
    .sort((a, b) => compare(listingKeyOf(a, order), listingKeyOf(b, order)))
    .slice(0, limit);
}
