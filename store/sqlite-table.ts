import { existsSync, statSync } from "node:fs";

import Database = require("better-sqlite3");

import { formatVersion, UnknownFormat } from "./format.ts";

/** `synced` survives a power cut. `process` survives any kill, and commits faster. */
export type Durability = "synced" | "process";

/** `end` is where the line ends in the mirror, so a lagging mirror shows without being read. */
export type Row = { seq: number; end: number; line: string };

const busyTimeoutMs = 10_000;
const pageRows = 1000;
const pageBytes = 4 * 1024 * 1024;
const walLimitBytes = 4 * 1024 * 1024;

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

/** One stream's SQLite file. */
export class Table {
  readonly #db: Database.Database;
  readonly #statements = new Map<string, Database.Statement>();

  private constructor(file: string, fileMustExist = false) {
    this.#db = new Database(file, { timeout: busyTimeoutMs, fileMustExist });
  }

  /** Undefined if there is no such file, or its creator died before its first commit. */
  static open(file: string): Table | undefined {
    if (!existsSync(file)) return undefined;
    let table: Table;
    try {
      table = new Table(file, true);
    } catch (error) {
      // It may have been removed just now, and a reader must not make it again.
      if (existsSync(file)) throw error;
      return undefined;
    }
    let version: unknown;
    try {
      version = versionOf(table.#db);
    } catch (error) {
      table.close();
      throw error;
    }
    if (version === formatVersion) {
      // Whoever closes last moves the WAL into the table and deletes it, even a reader.
      table.#db.pragma("checkpoint_fullfsync = ON");
      return table;
    }
    if (version === 0) return void table.close();
    table.#closeUntouched(file);
    throw new UnknownFormat(file, version);
  }

  /** Commits the schema and whatever `fill` writes together, so no table is ever half made. */
  static create(file: string, durability: Durability, fill: (table: Table) => void): Table {
    const table = new Table(file);
    try {
      table.#db.pragma("journal_mode = WAL");
      table.prepareToWrite(durability);
      table.locked(() => {
        table.#db.exec(schema);
        fill(table);
      });
      return table;
    } catch (error) {
      table.close();
      throw error;
    }
  }

  prepareToWrite(durability: Durability): void {
    const synced = durability === "synced";
    this.#db.pragma(`synchronous = ${synced ? "FULL" : "NORMAL"}`);
    // On macOS a plain fsync leaves the data in the drive's cache.
    for (const pragma of ["fullfsync", "checkpoint_fullfsync"])
      this.#db.pragma(`${pragma} = ${synced ? "ON" : "OFF"}`);
    this.#db.pragma(`journal_size_limit = ${walLimitBytes}`);
  }

  /** Runs `work` in a transaction that holds the write lock from its start. */
  locked<T>(work: () => T): T {
    this.#sql("BEGIN IMMEDIATE").run();
    try {
      const result = work();
      this.#sql("COMMIT").run();
      return result;
    } finally {
      if (this.#db.inTransaction) this.#sql("ROLLBACK").run();
    }
  }

  epoch(): number {
    return this.#sql("SELECT coalesce(max(epoch), 0) FROM writers").pluck().get() as number;
  }

  grant(epoch: number): void {
    this.#sql("INSERT INTO writers VALUES (?)").run(epoch);
  }

  last(): Omit<Row, "line"> {
    const sql = "SELECT seq, mirror_end AS end FROM entries ORDER BY seq DESC LIMIT 1";
    return (this.#sql(sql).get() as Row | undefined) ?? { seq: 0, end: 0 };
  }

  /** Appends lines after the last row, and returns where in the mirror they belong. */
  insert(lines: string[]): number {
    let { seq, end } = this.last();
    const start = end;
    for (const line of lines) {
      seq += 1;
      end += Buffer.byteLength(line) + 1;
      this.#sql("INSERT INTO entries VALUES (?, ?, ?)").run(seq, end, line);
    }
    return start;
  }

  /** Each page is a short read of its own: a long one would stop checkpoints and grow the WAL. */
  *pages(after: number): Generator<Row[]> {
    const sql = "SELECT seq, mirror_end AS end, line FROM entries WHERE seq > ? ORDER BY seq";
    for (let from = after; ; ) {
      const page: Row[] = [];
      let bytes = 0;
      for (const row of this.#sql(sql).iterate(from) as Iterable<Row>) {
        page.push(row);
        from = row.seq;
        bytes += row.line.length;
        if (page.length >= pageRows || bytes >= pageBytes) break;
      }
      if (page.length === 0) return;
      yield page;
    }
  }

  attachment(key: string): string | undefined {
    const sql = "SELECT value FROM attachments WHERE key = ?";
    return this.#sql(sql).pluck().get(key) as string | undefined;
  }

  attachments(): [key: string, value: string][] {
    return this.#sql("SELECT key, value FROM attachments").raw().all() as [string, string][];
  }

  attach(key: string, value: string): void {
    this.#sql("INSERT OR REPLACE INTO attachments VALUES (?, ?)").run(key, value);
  }

  release(key: string): void {
    this.#sql("DELETE FROM attachments WHERE key = ?").run(key);
  }

  close(): void {
    this.#db.close();
  }

  /** A WAL that a killed writer left stays where it is if the last to close cannot write. */
  #closeUntouched(file: string): void {
    let last: Database.Database | undefined;
    try {
      if (!statSync(`${file}-wal`, { throwIfNoEntry: false })?.size) return;
      last = new Database(file, { timeout: busyTimeoutMs, readonly: true });
      versionOf(last);
    } finally {
      this.close();
      last?.close();
    }
  }

  #sql(text: string): Database.Statement {
    const statement = this.#statements.get(text) ?? this.#db.prepare(text);
    this.#statements.set(text, statement);
    return statement;
  }
}

function versionOf(db: Database.Database): unknown {
  return db.pragma("user_version", { simple: true });
}
