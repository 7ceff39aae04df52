// Keeps one stream's part of the index up to date, inside the transactions that change the stream.
// Entries are indexed many at a time, and a reader scans those that are not indexed yet. A session's
// summary is never left behind in that way: it is replaced, or marked as outdated.
import { hasCode } from "../../protocol/errors.ts";
import type { SessionSummary } from "../index/summary.ts";
import { type StoredEntry, withLargeValues } from "../stream/large-values.ts";
import type { Entry } from "../stream/transcript.ts";
import type { Blobs } from "./blobs.ts";
import type { DatabaseHandle } from "./connection/handle.ts";
import type { SharedFile, StreamFiles } from "./layout.ts";
import { readHighWater, writeHighWater } from "./mirror/high-water.ts";
import {
  hasIndex,
  type IndexState,
  type IndexTerms,
  indexStateOf,
  indexTerms,
  resetIndex,
  setIndexedTo,
  setIndexState,
  setSummary,
  termsOf,
  unindexEntries,
} from "./tables/index-tables.ts";
import type { Table } from "./tables/table.ts";

const maxUnindexedEntries = 128;

/** How many changes a shared file's index is known to have had. Read this before the file itself. */
export function markedChanges({ highWater }: SharedFile): number {
  return readHighWater(highWater)?.seq ?? 0;
}

/**
 * Returns the state of a shared file's index, and first resets an index that cannot be trusted. If
 * the file has gone back in time, its sessions' mirrors may hold work that the index knows nothing of.
 */
export function soundIndexState(handle: DatabaseHandle, shared: SharedFile): IndexState {
  const [changes, state] = [markedChanges(shared), indexStateOf(handle)];
  if (state && state.changes >= changes) return state;
  resetIndex(handle, "session");
  setIndexState(handle, { changes, isComplete: 0 });
  return { changes, isComplete: 0 };
}

export class IndexKeeper {
  readonly #files: StreamFiles;
  readonly #blobs: Blobs;
  /** The count of changes to write to the index's high-water mark, once they are committed. */
  #changes: number | undefined;
  /** The terms of the entries that this process has appended after position `after`, up to `upTo`. */
  #appended: { after: number; upTo: number; terms: IndexTerms[] } | undefined;

  constructor(files: StreamFiles, blobs: Blobs) {
    this.#files = files;
    this.#blobs = blobs;
  }

  /** Notes the terms of entries that are about to be appended, to save reading those entries back. */
  expect(entries: Entry[]): void {
    const [first, last] = [entries[0], entries.at(-1)];
    const { kind } = this.#files.stream;
    if (!first || !last || kind === "event") return;
    const after = first.seq - 1;
    // The positions do not follow on after a commit that failed.
    if (this.#appended?.upTo !== after) this.#appended = { after, upTo: after, terms: [] };
    this.#appended.upTo = last.seq;
    for (const terms of termsOf(kind, entries)) this.#appended.terms.push(terms);
  }

  /** Indexes a page of entries, if many are waiting. `last` is the stream's position. */
  keepUp(table: Table, last: number): void {
    if (last - table.indexedTo < maxUnindexedEntries || this.#files.stream.kind === "event") return;
    this.#prepare(table);
    this.#indexPage(table);
  }

  catchUp(table: Table): void {
    this.#prepare(table);
    while (this.#indexPage(table));
  }

  /** Records that a session has changed. With no summary, it is outdated until a listing reads it. */
  recordChange(table: Table, summary: SessionSummary | undefined): void {
    const state = this.#prepare(table);
    if (!state) return;
    this.#changes = state.changes + 1;
    setIndexState(table.handle, { ...state, changes: this.#changes });
    if (summary) while (this.#indexPage(table));
    setSummary(table, summary);
  }

  /** Call this after the commit of `recordChange`. */
  markChange(): void {
    const { shared } = this.#files;
    if (shared && this.#changes) writeHighWater(shared.highWater, { seq: this.#changes, end: 0 });
    this.#changes = undefined;
  }

  followRemoval(table: Table): void {
    this.followRewrite(table, table.last().seq + 1, []);
  }

  followRewrite(table: Table, startAt: number, replacements: Entry[]): void {
    const { kind } = this.#files.stream;
    this.#appended = undefined;
    this.#prepare(table);
    unindexEntries(
      table,
      kind,
      startAt,
      replacements.map(({ seq }) => seq),
    );
    indexTerms(
      table,
      termsOf(
        kind,
        replacements.filter(({ seq }) => seq <= table.indexedTo),
      ),
    );
    if (kind === "session") setSummary(table, undefined);
  }

  #prepare(table: Table): IndexState | undefined {
    const { handle, key } = table;
    const { shared, stream } = this.#files;
    const state = shared && soundIndexState(handle, shared);
    if (!shared && !hasIndex(handle, stream.kind)) resetIndex(handle, stream.kind);
    // A reset has changed this since the table was opened.
    table.indexedTo = handle.value("SELECT indexed_to FROM streams WHERE key = ?", key) ?? 0;
    return state;
  }

  /** Returns whether there was anything to index. */
  #indexPage(table: Table): boolean {
    const appended = this.#appended;
    if (appended?.after === table.indexedTo && appended.upTo === table.last().seq) {
      this.#appended = undefined;
      indexTerms(table, appended.terms);
      setIndexedTo(table, appended.upTo);
      return true;
    }
    this.#appended = undefined;
    const page = table.page(table.indexedTo);
    for (const { line } of page) indexTerms(table, this.#termsIn(line));
    const last = page.at(-1);
    if (last) setIndexedTo(table, last.seq);
    return last !== undefined;
  }

  #termsIn(line: string): IndexTerms[] {
    try {
      const stored: StoredEntry = JSON.parse(line);
      // Nothing in a result is indexed, and most blobs are results.
      if (stored.type === "tool.result") return [];
      return termsOf(this.#files.stream.kind, [
        withLargeValues(stored, (hash) => this.#blobs.text(hash)),
      ]);
    } catch (error) {
      // A damaged entry is reported to whoever reads it, and must not stop later commits.
      if (hasCode(error, "storage_failed")) throw error;
      return [];
    }
  }
}
