// Lists sessions from the index, for `logos.sessions()` and `logos sessions`. It checks the filters,
// turns a page's last row into a cursor, and opens only the sessions whose summaries say too little.

import { LogosError } from "../../protocol/errors.ts";
import { checkOwner, checkSessionId } from "../../protocol/names.ts";
import { searchTermsOf } from "../../store/index/search.ts";
import {
  type ListingKey,
  listingKeyOf,
  type SessionSummary,
  type SummaryQuery,
  sessionStatuses,
} from "../../store/index/summary.ts";
import { listSummaries } from "../../store/session/listing.ts";
import { loadSession } from "../../store/session/load.ts";
import type { SessionState } from "../../store/session/state.ts";
import { summaryOf } from "../../store/session/summary.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import type { SessionInfo, SessionListOptions, SessionPage } from "../api/types.ts";
import { pendingIn } from "./decisions/approvals.ts";
import { unsettledIn } from "./decisions/settlements.ts";

const defaultLimit = 50;
const maxLimit = 1000;
const maxSearchChars = 1000;

/** Returns more fields for a session in a listing. */
export type Annotate = (summary: SessionSummary) => Promise<object | undefined>;

/** Returns one page of the sessions that match, newest first. */
export async function listSessions(
  transcript: Transcript,
  options: SessionListOptions,
  annotate?: Annotate,
): Promise<SessionPage> {
  const query = queryOf(options);
  // One more row than the page holds shows whether another page follows.
  const found = await listSummaries(transcript, { ...query, limit: query.limit + 1 });
  const page = found.slice(0, query.limit);
  const sessions: SessionInfo[] = [];
  for (const summary of page) {
    const info = { ...(await currentInfo(transcript, summary)), ...(await annotate?.(summary)) };
    if (query.states?.includes(info.state) ?? true) sessions.push(info);
  }
  const last = found.length > page.length ? page.at(-1) : undefined;
  return { sessions, ...(last && { next: cursorOf(listingKeyOf(last, "newest")) }) };
}

/** Returns every session that matches, oldest first. */
export async function listAllSessions(
  transcript: Transcript,
  filters: Omit<SessionListOptions, "limit" | "cursor">,
  annotate?: Annotate,
): Promise<SessionInfo[]> {
  // A session that changes meanwhile moves to the end of this order, so it is met again and not missed.
  const query = { ...queryOf(filters), order: "oldest", limit: maxLimit } as const;
  const sessions = new Map<string, SessionInfo>();
  for (let after: ListingKey | undefined; ; ) {
    const page = await listSummaries(transcript, { ...query, after });
    for (const summary of page) {
      sessions.delete(summary.id);
      const info = { ...(await currentInfo(transcript, summary)), ...(await annotate?.(summary)) };
      if (query.states?.includes(info.state) ?? true) sessions.set(info.id, info);
    }
    const last = page[maxLimit - 1];
    if (!last) return [...sessions.values()];
    after = listingKeyOf(last, "oldest");
  }
}

/** The summary of a session at work may lag, and that of one which waits does not list its approvals. */
async function currentInfo(transcript: Transcript, summary: SessionSummary): Promise<SessionInfo> {
  const mustOpen = /^(unfinished|waiting)$/.test(summary.state) || summary.awaits?.approvals;
  // If the session has just been removed, or cannot be read now, its summary stands.
  const state = mustOpen && (await loadSession(transcript, summary.id).catch(() => undefined));
  return state && state.position > 0 ? listedInfoOf(state) : infoOf(summary);
}

/** Describes one session, with the metadata that a listing leaves out. */
export function infoOfSession(state: SessionState): SessionInfo {
  const { metadata } = state.profile;
  return { ...listedInfoOf(state), ...(metadata && { metadata }) };
}

function listedInfoOf(state: SessionState): SessionInfo {
  const summary = summaryOf(state);
  const info = infoOf(summary);
  const pending = summary.awaits?.approvals ? pendingIn([state]) : [];
  const unsettled = summary.awaits?.outcomes ? unsettledIn([state]) : [];
  return {
    ...info,
    ...(pending.length > 0 && { pending }),
    ...(unsettled.length > 0 && { unsettled }),
  };
}

function infoOf(summary: SessionSummary): SessionInfo {
  const { id, state, reason, value, turns, usage, createdAt, updatedAt } = summary;
  const { firstPrompt, wakesAt, parent, actor, forkedFrom, owner, agent } = summary;
  return {
    id,
    state,
    ...(reason !== undefined && { reason }),
    ...(owner !== undefined && { owner }),
    ...(agent !== undefined && { agent }),
    ...(value !== undefined && { value }),
    turns,
    usage,
    ...(updatedAt > 0 && { createdAt, updatedAt }),
    firstPrompt,
    ...(wakesAt !== undefined && { wakesAt }),
    ...(parent !== undefined && { parent }),
    ...(actor !== undefined && { actorId: actor }),
    ...(forkedFrom !== undefined && { forkedFrom }),
  };
}

function queryOf(options: SessionListOptions): SummaryQuery {
  const {
    search,
    state,
    parent,
    owner,
    agent,
    since,
    before,
    limit = defaultLimit,
    cursor,
  } = options;
  if (!Number.isInteger(limit) || limit < 1 || limit > maxLimit)
    refuse(`"limit" must be a whole number from 1 to ${maxLimit}.`);
  if (agent !== undefined && typeof agent !== "string")
    refuse('"agent" must be the name of an agent.');
  const states = state === undefined ? undefined : [state].flat();
  if (states && (states.length === 0 || !states.every((each) => sessionStatuses.includes(each))))
    refuse(`"state" takes one or more of ${sessionStatuses.join(", ")}.`);
  return {
    order: "newest",
    limit,
    states,
    parent: parent === undefined || parent === null ? parent : checkSessionId(parent),
    owner: owner === undefined ? undefined : checkOwner(owner),
    agent,
    updatedSince: timeOf("since", since),
    updatedBefore: timeOf("before", before),
    terms: termsOf(search),
    after: cursor === undefined ? undefined : keyIn(cursor),
  };
}

function timeOf(option: string, given: number | Date | undefined): number | undefined {
  const time = given instanceof Date ? given.getTime() : given;
  if (time === undefined || Number.isFinite(time)) return time;
  return refuse(`"${option}" must be a Date, or a time in milliseconds since 1970.`);
}

function termsOf(search: string | undefined): string[] | undefined {
  if (search === undefined) return undefined;
  if (typeof search !== "string" || search.length > maxSearchChars)
    refuse(`"search" must be text of at most ${maxSearchChars} characters.`);
  if (!search.trim()) return undefined;
  const terms = searchTermsOf(search);
  return terms.length > 0 ? terms : refuse('"search" has no letter or digit to look for.');
}

function cursorOf([time, id]: ListingKey): string {
  return Buffer.from(`${time} ${id}`).toString("base64url");
}

function keyIn(cursor: string): ListingKey {
  const text = typeof cursor === "string" ? Buffer.from(cursor, "base64url").toString() : "";
  const [, time, id] = /^(-?\d{1,16}) ([\w.-]{1,64})$/.exec(text) ?? [];
  return id ? [Number(time), id] : refuse('"cursor" must be the "next" of an earlier page.');
}

function refuse(message: string): never {
  throw new LogosError("bad_usage", message);
}
