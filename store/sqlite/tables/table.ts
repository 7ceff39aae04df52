// The SQL for one stream's rows, for `SqliteTranscript` and its writers. A `Table` lasts for one
// read or one transaction.
import { blobsIn } from "../../stream/large-values.ts";
import type { DatabaseHandle } from "../connection/handle.ts";
import { entryId, isAfter } from "./schema.ts";

/**
 * An entry's position, and the offset at which its line ends in the mirror. The offset shows a
 * lagging mirror without a read of it.
 */
export type MirrorPosition = { seq: number; end: number };
export type EntryRow = MirrorPosition & { line: string };

/** What can be read of a stream in any format. */
export interface Rows {
  last(): MirrorPosition;
  /** Returns a page of the rows after position `after`. */
  page(after: number): EntryRow[];
  endOf(seq: number): number | undefined;
  line(seq: number): string | undefined;
  attachments(): [key: string, value: string][];
}

const pageRows = 1000;
export const pageBytes = 4 * 1024 * 1024;

/** Takes one page of rows. One long read would stop checkpoints and grow the WAL. */
export function takePage(rows: Iterable<unknown>): EntryRow[] {
  const page: EntryRow[] = [];
  let bytes = 0;
  for (const row of rows as Iterable<EntryRow>) {
    page.push(row);
    bytes += row.line.length;
    if (page.length >= pageRows || bytes >= pageBytes) break;
  }
  return page;
}

type StreamRow = { key: number; epoch: number; start: number; indexedTo: number } & MirrorPosition;

const position = "id & 0xffffffff AS seq, mirror_end - @start AS end";

// These run at every commit. Their text is built once, and their parameters go by position.
const openSql = `SELECT key, epoch, mirror_start, indexed_to, id & 0xffffffff, mirror_end - mirror_start
  FROM streams LEFT JOIN entries ON id = (
    SELECT max(id) FROM entries WHERE id BETWEEN key << 32 AND key << 32 | 0xffffffff)
  WHERE name = ?`;
const insertSql = "INSERT INTO entries VALUES (? << 32 | ?, ?, ?)";
const pageSql = `SELECT ${position}, line FROM entries WHERE ${isAfter("id")} ORDER BY id`;
const endSql = "SELECT mirror_end - ? FROM entries WHERE id = ? << 32 | ?";
const lineSql = "SELECT line FROM entries WHERE id = ? << 32 | ?";

/** Lists the sessions in a shared file. */
export function namesIn(handle: DatabaseHandle): string[] {
  return handle.values("SELECT name FROM streams");
}

export class Table implements Rows {
  readonly handle: DatabaseHandle;
  /** The stream's number in its file. A stream that is removed and made again gets a new one. */
  readonly key: number;
  epoch: number;
  /** The position up to which the index covers the entries. */
  indexedTo: number;
  /** What `mirror_end` would be for the mirror's first byte. A rewrite changes it. */
  #start: number;
  #last: MirrorPosition;

  private constructor(
    handle: DatabaseHandle,
    { key, epoch, start, indexedTo, seq, end }: StreamRow,
  ) {
    this.handle = handle;
    this.key = key;
    this.epoch = epoch;
    this.indexedTo = indexedTo;
    this.#start = start;
    this.#last = { seq, end };
  }

  /** `name` is a session's id. The only stream in a file has the name "". */
  static open(handle: DatabaseHandle, name: string): Table | undefined {
    const row = handle.sql(openSql).raw().get(name) as number[] | undefined;
    if (!row) return undefined;
    const [key = 0, epoch = 0, start = 0, indexedTo = 0, seq, end] = row;
    return new Table(handle, { key, epoch, start, indexedTo, seq: seq ?? 0, end: end ?? 0 });
  }

  /** Creates a stream with no entries. Insert its first ones in the same transaction. */
  static create(handle: DatabaseHandle, name: string, epoch: number): Table {
    const sql = "INSERT INTO streams (name, epoch) VALUES (?, ?)";
    const key = Number(handle.sql(sql).run(name, epoch).lastInsertRowid);
    return new Table(handle, { key, epoch, start: 0, indexedTo: 0, seq: 0, end: 0 });
  }

  /** Makes `epoch` the current writer's, which fences all earlier writers. */
  grant(epoch: number): void {
    this.handle.run("UPDATE streams SET epoch = ? WHERE key = ?", epoch, this.key);
    this.epoch = epoch;
  }

  last(): MirrorPosition {
    return this.#last;
  }

  page(after: number): EntryRow[] {
    if (after >= this.#last.seq) return [];
    return takePage(this.handle.sql(pageSql).iterate(this.#at(after)));
  }

  endOf(seq: number): number | undefined {
    if (seq === this.#last.seq) return this.#last.end;
    return this.handle.value(endSql, this.#start, this.key, seq);
  }

  line(seq: number): string | undefined {
    return this.handle.value(lineSql, this.key, seq);
  }

  /** Appends lines, and returns the new last row. A new stream may begin `after` a later position than 0. */
  insert(lines: string[], after = this.#last.seq): MirrorPosition {
    let [seq, end] = [after, this.#last.end];
    for (const line of lines) {
      seq += 1;
      end += Buffer.byteLength(line) + 1;
      this.handle.run(insertSql, this.key, seq, end + this.#start, line);
      this.#recordBlobs(seq, line);
    }
    this.#last = { seq, end };
    return this.#last;
  }

  /**
   * Replaces lines by position, and deletes the entries before `startAt`. Offsets are kept at the
   * stream's end and change towards its start, so no row after the last replaced one is written.
   */
  rewrite(lines: Map<number, string>, startAt: number): void {
    const { handle, key } = this;
    handle.run("UPDATE streams SET is_rewriting = 1 WHERE key = ?", key);
    const before = (column: string): string =>
      `${column} > (@key << 32) AND ${column} < ${entryId}`;
    handle.run(`DELETE FROM entries WHERE ${before("id")}`, this.#at(startAt));
    handle.run(`DELETE FROM blob_uses WHERE ${before("entry")}`, this.#at(startAt));
    const positions = [...lines.keys()].sort((a, b) => b - a);
    let growth = 0;
    for (const [n, seq] of positions.entries()) {
      const [old, line] = [this.line(seq), lines.get(seq) ?? ""];
      if (old === undefined) throw new Error(`there is no entry ${seq} to replace`);
      handle.run(`UPDATE entries SET line = @line WHERE id = ${entryId}`, { key, seq, line });
      handle.run(`DELETE FROM blob_uses WHERE entry = ${entryId}`, { key, seq });
      this.#recordBlobs(seq, line);
      growth += Buffer.byteLength(line) - Buffer.byteLength(old);
      const shift = `UPDATE entries SET mirror_end = mirror_end - @growth
        WHERE id >= ((@key << 32) | @from) AND id < ${entryId}`;
      if (growth !== 0) handle.run(shift, { key, seq, growth, from: positions[n + 1] ?? 0 });
    }
    const first = `SELECT mirror_end - octet_length(line) - 1 FROM entries
      WHERE ${isAfter("id")} ORDER BY id LIMIT 1`;
    const start = handle.value<number>(first, this.#at(0)) ?? 0;
    this.#last = { seq: this.#last.seq, end: this.#last.end + this.#start - start };
    this.#start = start;
    const finish = "UPDATE streams SET is_rewriting = 0, mirror_start = ? WHERE key = ?";
    handle.run(finish, this.#start, key);
    handle.run("DELETE FROM checkpoints WHERE stream = ?", key);
  }

  remove(): void {
    const { handle, key } = this;
    handle.run("DELETE FROM streams WHERE key = ?", key);
    handle.run(`DELETE FROM entries WHERE ${isAfter("id")}`, this.#at(0));
    handle.run(`DELETE FROM blob_uses WHERE ${isAfter("entry")}`, this.#at(0));
    for (const table of ["attachments", "checkpoints"])
      handle.run(`DELETE FROM ${table} WHERE stream = ?`, key);
  }

  /** Returns the hashes of the blobs that the entries name. */
  blobs(): string[] {
    const sql = `SELECT DISTINCT hash FROM blob_uses WHERE ${isAfter("entry")}`;
    return this.handle.values(sql, this.#at(0));
  }

  attachment(key: string): string | undefined {
    const sql = "SELECT value FROM attachments WHERE stream = ? AND key = ?";
    return this.handle.value(sql, this.key, key);
  }

  attachments(): [key: string, value: string][] {
    const sql = "SELECT key, value FROM attachments WHERE stream = ?";
    return this.handle.sql(sql).raw().all(this.key) as [string, string][];
  }

  attach(key: string, value: string): void {
    this.handle.run("INSERT OR REPLACE INTO attachments VALUES (?, ?, ?)", this.key, key, value);
  }

  release(key: string): void {
    this.handle.run("DELETE FROM attachments WHERE stream = ? AND key = ?", this.key, key);
  }

  checkpoint(): string | undefined {
    return this.handle.value("SELECT value FROM checkpoints WHERE stream = ?", this.key);
  }

  saveCheckpoint(value: string): void {
    this.handle.run("INSERT OR REPLACE INTO checkpoints VALUES (?, ?)", this.key, value);
  }

  #recordBlobs(seq: number, line: string): void {
    const sql = "INSERT OR IGNORE INTO blob_uses VALUES (? << 32 | ?, ?)";
    for (const { sha256 } of blobsIn(line)) this.handle.run(sql, this.key, seq, sha256);
  }

  #at(seq: number): { key: number; start: number; seq: number } {
    return { key: this.key, start: this.#start, seq };
  }
}
