// The derived tables of a SQLite file: `tags` in every file, and in a file of sessions also their
// `summaries` and the words that were `said`. They are written in the same transaction as the
// entries, and are made again if any of them is missing.
import { wordsSaidIn } from "../../index/search.ts";
import type { SessionSummary, SummaryQuery } from "../../index/summary.ts";
import { type TagQuery, tagsOf } from "../../index/tags.ts";
import type { Entry, StreamKind } from "../../stream/transcript.ts";
import type { DatabaseHandle } from "../connection/handle.ts";
import { isAfter } from "./schema.ts";
import type { Table } from "./table.ts";

const tagsSchema = `
  CREATE TABLE tags (stream INTEGER, tag TEXT, seq INTEGER, PRIMARY KEY (stream, tag, seq)) WITHOUT ROWID;`;

// `index_state` has one row. `changes` counts the commits that have changed a summary, and
// `is_complete` means that the file holds every session on the disk that belongs in it.
const sessionsSchema = `
  CREATE TABLE summaries (stream INTEGER PRIMARY KEY, name TEXT, state TEXT, updated_at INTEGER,
    due_at INTEGER, parent TEXT, owner TEXT, agent TEXT, is_awaiting INTEGER, summary TEXT NOT NULL);
  CREATE INDEX by_time ON summaries (updated_at, name);
  CREATE INDEX by_state ON summaries (state, updated_at, name);
  CREATE INDEX by_due_time ON summaries (due_at, name) WHERE due_at IS NOT NULL;
  CREATE INDEX by_parent ON summaries (parent, updated_at, name) WHERE parent IS NOT NULL;
  CREATE INDEX by_owner ON summaries (owner, updated_at, name) WHERE owner IS NOT NULL;
  CREATE INDEX by_agent ON summaries (agent, updated_at, name) WHERE agent IS NOT NULL;
  CREATE INDEX awaiting ON summaries (updated_at, name) WHERE is_awaiting;
  CREATE INDEX IF NOT EXISTS outdated ON streams (name) WHERE has_summary = 0;
  CREATE TRIGGER summary_deleted AFTER DELETE ON summaries
    BEGIN UPDATE streams SET has_summary = 0 WHERE key = OLD.stream; END;
  CREATE VIRTUAL TABLE said USING fts5(words, content='', contentless_delete=1, tokenize='ascii');
  CREATE TABLE index_state (changes INTEGER, is_complete INTEGER);
  INSERT INTO index_state VALUES (0, 0);`;

export type IndexState = { changes: number; isComplete: number };

function tablesFor(kind: StreamKind): string[] {
  return kind === "session" ? ["tags", "summaries", "said", "index_state"] : ["tags"];
}

export function hasIndex(handle: DatabaseHandle, kind: StreamKind): boolean {
  const sql = `SELECT count(*) FROM sqlite_schema
    WHERE name IN ('tags', 'summaries', 'said', 'index_state', 'by_owner')`;
  // An index that an earlier build made has no `by_owner`, and so is built again.
  return handle.value(sql) === tablesFor(kind).length + Number(kind === "session");
}

/** Replaces the derived tables with empty ones, which leaves every session outdated. */
export function resetIndex(handle: DatabaseHandle, kind: StreamKind): void {
  for (const table of tablesFor(kind)) handle.db.exec(`DROP TABLE IF EXISTS ${table}`);
  handle.db.exec("UPDATE streams SET indexed_to = 0, has_summary = 0");
  handle.db.exec(tagsSchema + (kind === "session" ? sessionsSchema : ""));
}

export function indexStateOf(handle: DatabaseHandle): IndexState | undefined {
  // The query names every table, so it fails if one is missing. That is faster than `hasIndex`.
  const sql = `SELECT changes, is_complete AS isComplete FROM index_state
    WHERE changes NOT NULL OR EXISTS (SELECT owner FROM tags, summaries, said)`;
  try {
    return handle.sql(sql).get() as IndexState | undefined;
  } catch (error) {
    if (hasIndex(handle, "session")) throw error;
    return undefined;
  }
}

export function setIndexState(handle: DatabaseHandle, { changes, isComplete }: IndexState): void {
  handle.run("UPDATE index_state SET changes = ?, is_complete = ?", changes, isComplete);
}

/** What the index holds of one entry. */
export type IndexTerms = { seq: number; tags: string[]; words: string };

/** Leaves out the entries of which the index holds nothing. */
export function termsOf(kind: StreamKind, entries: Entry[]): IndexTerms[] {
  return entries.flatMap((entry) => {
    const [tags, words] = [tagsOf(kind, entry), kind === "session" ? wordsSaidIn(entry) : ""];
    return tags.length > 0 || words ? [{ seq: entry.seq, tags, words }] : [];
  });
}

/** Adds entries to the index. They must not be in it already. */
export function indexTerms({ handle, key }: Table, terms: IndexTerms[]): void {
  for (const { seq, tags, words } of terms) {
    for (const tag of tags)
      handle.run("INSERT OR IGNORE INTO tags VALUES (?, ?, ?)", key, tag, seq);
    if (words)
      handle.run("INSERT INTO said (rowid, words) VALUES (? << 32 | ?, ?)", key, seq, words);
  }
}

export function setIndexedTo(table: Table, seq: number): void {
  table.handle.run("UPDATE streams SET indexed_to = ? WHERE key = ?", seq, table.key);
  table.indexedTo = seq;
}

/** Takes the entries before `startAt`, and those at `positions`, out of the index. */
export function unindexEntries(
  { handle, key }: Table,
  kind: StreamKind,
  startAt: number,
  positions: number[] = [],
): void {
  const listed = JSON.stringify(positions);
  const isGone = (seq: string): string =>
    `(${seq} < @startAt OR ${seq} IN (SELECT value FROM json_each(@listed)))`;
  const parameters = { key, seq: 0, startAt, listed };
  handle.run(`DELETE FROM tags WHERE stream = @key AND ${isGone("seq")}`, parameters);
  if (kind !== "session") return;
  const isSaid = `${isAfter("rowid")} AND ${isGone("(rowid & 0xffffffff)")}`;
  handle.run(`DELETE FROM said WHERE ${isSaid}`, parameters);
}

/** Returns the positions after `after` of the indexed entries that `query` selects, in order. */
export function taggedPositions({ handle, key }: Table, query: TagQuery, after: number): number[] {
  const select = "SELECT seq FROM tags WHERE stream = ? AND seq > ? AND";
  const found = [
    ...(query.tags ?? []).flatMap((tag) =>
      handle.values<number>(`${select} tag = ?`, key, after, tag),
    ),
    // The byte 0xff is in no UTF-8 text, so it sorts after every tag that has the prefix.
    ...(query.prefixes ?? []).flatMap((prefix) =>
      handle.values<number>(`${select} tag >= ? AND tag < ? || x'ff'`, key, after, prefix, prefix),
    ),
    ...(query.ranges ?? []).flatMap((range) =>
      handle.values<number>(`${select} tag >= ? AND tag < ?`, key, after, ...range),
    ),
  ];
  return [...new Set(found)].sort((a, b) => a - b);
}

/** Stores a session's summary, or with none, marks the session as outdated. */
export function setSummary({ handle, key }: Table, summary: SessionSummary | undefined): void {
  if (!summary) {
    handle.run("DELETE FROM summaries WHERE stream = ?", key);
    return;
  }
  const { id, state, updatedAt, dueAt = null, parent = null, owner = null, agent = null } = summary;
  const sql = "INSERT OR REPLACE INTO summaries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
  const isAwaiting = Number(summary.awaits !== undefined);
  handle.run(
    sql,
    key,
    id,
    state,
    updatedAt,
    dueAt,
    parent,
    owner,
    agent,
    isAwaiting,
    JSON.stringify(summary),
  );
  handle.run("UPDATE streams SET has_summary = 1 WHERE key = ? AND has_summary = 0", key);
}

export function querySummaries(handle: DatabaseHandle, query: SummaryQuery): SessionSummary[] {
  const { order, after, limit, states, parent, updatedSince, updatedBefore, terms = [] } = query;
  const time = order === "due" ? "due_at" : "updated_at";
  const [direction, follows] = order === "newest" ? ["DESC", "<"] : ["ASC", ">"];
  const conditions = [`${time} IS NOT NULL`];
  const parameters: unknown[] = [];
  const where = (condition: string, ...values: unknown[]): void => {
    conditions.push(condition);
    parameters.push(...values);
  };
  if (after) where(`(${time}, name) ${follows} (?, ?)`, ...after);
  if (states) where(`state IN (${states.map(() => "?").join()})`, ...states);
  if (query.owner !== undefined) where("owner = ?", query.owner);
  if (query.agent !== undefined) where("agent = ?", query.agent);
  if (query.isAwaiting) where("is_awaiting");
  if (parent === null) where("parent IS NULL");
  else if (parent !== undefined) where("parent = ?", parent);
  if (updatedSince !== undefined) where("updated_at >= ?", updatedSince);
  if (updatedBefore !== undefined) where("updated_at < ?", updatedBefore);
  // A term holds only letters, digits and spaces, so it cannot end its quotes.
  for (const term of terms)
    where("stream IN (SELECT rowid >> 32 FROM said WHERE said MATCH ?)", `"${term}" *`);
  const sql = `SELECT summary FROM summaries WHERE ${conditions.join(" AND ")}
    ORDER BY ${time} ${direction}, name ${direction} LIMIT ?`;
  // The statement is not cached, since there is no bound on how many forms it takes.
  const rows = handle.db
    .prepare(sql)
    .pluck()
    .all(...parameters, Math.min(limit, 2 ** 31));
  return rows.map((text) => JSON.parse(text as string));
}
