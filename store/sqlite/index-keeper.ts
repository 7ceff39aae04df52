// Keeps one stream's part of the index up to date, inside the transactions that change the stream.
// Entries are indexed many at a time, and a reader scans those that are not indexed yet. A session's
// summary is never left behind in that way: it is replaced, or marked as outdated.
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
  indexEntries,
  indexStateOf,
  resetIndex,
  setIndexedTo,
  setIndexState,
  setSummary,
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

  constructor(files: StreamFiles, blobs: Blobs) {
    this.#files = files;
    this.#blobs = blobs;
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

  /** Follows a rewrite, or with no arguments but `table`, a removal. */
  forget(table: Table, startAt = Number.MAX_SAFE_INTEGER, replacements: Entry[] = []): void {
    const { kind } = this.#files.stream;
    this.#prepare(table);
    unindexEntries(
      table,
      kind,
      startAt,
      replacements.map(({ seq }) => seq),
    );
    indexEntries(
      table,
      kind,
      replacements.filter(({ seq }) => seq <= table.indexedTo),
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
    const page = table.page(table.indexedTo);
    for (const { line } of page) {
      const entry = this.#parse(line);
      if (entry) indexEntries(table, this.#files.stream.kind, [entry]);
    }
    const last = page.at(-1);
    if (last) setIndexedTo(table, last.seq);
    return last !== undefined;
  }

  #parse(line: string): Entry | undefined {
    try {
      const stored: StoredEntry = JSON.parse(line);
      // Nothing in a result is indexed, and most blobs are results.
      if (stored.type === "tool.result") return stored;
      return withLargeValues(stored, (hash) => this.#blobs.text(hash));
    } catch {
      // A damaged entry is reported to whoever reads it, and must not stop later commits.
      return undefined;
    }
  }
}
