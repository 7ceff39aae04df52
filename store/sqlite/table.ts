// The SQL of one stream's SQLite file, for `SqliteTranscript`. `entries` holds the lines, `writers`
// the epochs that were granted, and `attachments` the values that are kept beside the entries.
// Triggers keep the first two append-only.
import { LogosError } from "../../protocol/errors.ts";
import { jsonLine } from "../../protocol/json.ts";
import { formatVersion, UnknownFormat } from "../stream/format.ts";
import { reading, storing } from "../stream/storage-error.ts";
import type { Entry } from "../stream/transcript.ts";
import {
  type DatabaseHandle,
  type Durability,
  fileRemoved,
  readDatabase,
  WriteConnection,
} from "./connection.ts";

/**
 * An entry's position, and the offset at which its line ends in the mirror. The offset shows a
 * lagging mirror without a read of it.
 */
export type MirrorPosition = { seq: number; end: number };
export type EntryRow = MirrorPosition & { line: string };

const pageRows = 1000;
const pageBytes = 4 * 1024 * 1024;

const refuseChanges = (table: string): string => `
  CREATE TRIGGER ${table}_no_update BEFORE UPDATE ON ${table}
    BEGIN SELECT RAISE(ABORT, 'the transcript is append-only'); END;
  CREATE TRIGGER ${table}_no_delete BEFORE DELETE ON ${table}
    BEGIN SELECT RAISE(ABORT, 'the transcript is append-only'); END;`;

// The insert trigger is needed because REPLACE deletes a row without firing delete triggers.
const schema = `
  CREATE TABLE entries (seq INTEGER PRIMARY KEY, mirror_end INTEGER NOT NULL, line TEXT NOT NULL);
  CREATE TABLE writers (epoch INTEGER PRIMARY KEY);
  CREATE TABLE attachments (key TEXT PRIMARY KEY, value TEXT NOT NULL);
  ${refuseChanges("entries")}
  ${refuseChanges("writers")}
  CREATE TRIGGER entries_in_order BEFORE INSERT ON entries
    WHEN NEW.seq IS NOT (SELECT coalesce(max(seq), 0) + 1 FROM entries)
    BEGIN SELECT RAISE(ABORT, 'the transcript is append-only'); END;
  PRAGMA user_version = ${formatVersion};`;

/** The rows of one stream's SQLite file, for the length of one read or one transaction. */
export class Table {
  readonly #handle: DatabaseHandle;

  constructor(handle: DatabaseHandle) {
    this.#handle = handle;
  }

  /**
   * Returns false if the file's creator has not made its first commit. Throws if the format is
   * unknown.
   */
  exists(file: string): boolean {
    const version = this.#handle.db.pragma("user_version", { simple: true });
    if (version !== 0 && version !== formatVersion) throw new UnknownFormat(file, version);
    return version !== 0;
  }

  /** Creates the schema and the first entries in one commit, so that no table is ever half made. */
  create(entries: Entry[]): void {
    this.#handle.db.exec(schema);
    this.grant(entries.at(-1)?.epoch ?? 1);
    this.insert(entries.map(jsonLine));
  }

  epoch(): number {
    return this.#handle.sql("SELECT coalesce(max(epoch), 0) FROM writers").pluck().get() as number;
  }

  /** Makes `epoch` the current writer's, which fences all earlier writers. */
  grant(epoch: number): void {
    this.#handle.sql("INSERT INTO writers VALUES (?)").run(epoch);
  }

  last(): MirrorPosition {
    const sql = "SELECT seq, mirror_end AS end FROM entries ORDER BY seq DESC LIMIT 1";
    return (this.#handle.sql(sql).get() as EntryRow | undefined) ?? { seq: 0, end: 0 };
  }

  /** Appends lines after the last row, and returns where in the mirror they belong. */
  insert(lines: string[]): number {
    let { seq, end } = this.last();
    const start = end;
    for (const line of lines) {
      seq += 1;
      end += Buffer.byteLength(line) + 1;
      this.#handle.sql("INSERT INTO entries VALUES (?, ?, ?)").run(seq, end, line);
    }
    return start;
  }

  /**
   * Returns a page of the rows after position `after`. One long read would stop checkpoints and
   * grow the WAL.
   */
  page(after: number): EntryRow[] {
    const sql = "SELECT seq, mirror_end AS end, line FROM entries WHERE seq > ? ORDER BY seq";
    const page: EntryRow[] = [];
    let bytes = 0;
    for (const row of this.#handle.sql(sql).iterate(after) as Iterable<EntryRow>) {
      page.push(row);
      bytes += row.line.length;
      if (page.length >= pageRows || bytes >= pageBytes) break;
    }
    return page;
  }

  endOf(seq: number): number | undefined {
    const sql = "SELECT mirror_end FROM entries WHERE seq = ?";
    return this.#handle.sql(sql).pluck().get(seq) as number | undefined;
  }

  line(seq: number): string | undefined {
    const sql = "SELECT line FROM entries WHERE seq = ?";
    return this.#handle.sql(sql).pluck().get(seq) as string | undefined;
  }

  attachment(key: string): string | undefined {
    const sql = "SELECT value FROM attachments WHERE key = ?";
    return this.#handle.sql(sql).pluck().get(key) as string | undefined;
  }

  attachments(): [key: string, value: string][] {
    return this.#handle.sql("SELECT key, value FROM attachments").raw().all() as [string, string][];
  }

  attach(key: string, value: string): void {
    this.#handle.sql("INSERT OR REPLACE INTO attachments VALUES (?, ?)").run(key, value);
  }

  release(key: string): void {
    this.#handle.sql("DELETE FROM attachments WHERE key = ?").run(key);
  }
}

/**
 * Runs `work` on a table, or returns undefined if there is none. `work` may be run more than once.
 */
export function readTable<T>(file: string, work: (table: Table) => T): T | undefined {
  return reading(file, () =>
    readDatabase(file, (handle) => {
      const table = new Table(handle);
      return table.exists(file) ? work(table) : undefined;
    }),
  );
}

/** A table that is kept open for writing. Its file is created if there is none. */
export class WritableTable {
  readonly #file: string;
  readonly #durability: Durability;
  #connection: WriteConnection | undefined;

  constructor(file: string, durability: Durability) {
    this.#file = file;
    this.#durability = durability;
    this.#connection = storing(file, () => WriteConnection.acquire(file));
  }

  read<T>(work: (table: Table) => T): T {
    return reading(this.#file, () => this.#open().read((handle) => work(new Table(handle))));
  }

  /**
   * Commits what `work` writes. If the commit is in doubt, `isStored` must return whether it is
   * there.
   */
  write<T>(work: (table: Table) => T, isStored: (table: Table, result: T) => boolean): T {
    const connection = this.#open();
    // SQLite would go on committing to a file that nobody can open again.
    if (!connection.isInPlace()) throw fileRemoved(this.#file);
    return storing(this.#file, () =>
      connection.write(
        this.#durability,
        (handle) => work(new Table(handle)),
        (handle, result) => isStored(new Table(handle), result),
      ),
    );
  }

  close(): void {
    this.#connection?.release();
    this.#connection = undefined;
  }

  #open(): WriteConnection {
    if (this.#connection) return this.#connection;
    throw new LogosError("storage_failed", `${this.#file} was used after it was closed.`);
  }
}
