// An open SQLite database. No call here waits long for a lock, because that would block the event
// loop. It fails with SQLITE_BUSY instead, and `untilUnlocked` tries it again.
import Database = require("better-sqlite3");

import { systemCode } from "../../../protocol/errors.ts";

/**
 * How safe a commit is. `synced` survives a power cut. `process` survives any kill, and commits
 * faster.
 */
export type Durability = "synced" | "process";

/** An open database, with its prepared statements. */
export class DatabaseHandle {
  readonly db: Database.Database;
  readonly #statements = new Map<string, Database.Statement>();
  readonly #plucked = new Map<string, Database.Statement>();

  constructor(file: string, options: Database.Options) {
    loadSqlite();
    this.db = new Database(file, { timeout: 0, ...options });
  }

  sql(text: string): Database.Statement {
    return this.#statements.get(text) ?? remember(this.#statements, text, this.db.prepare(text));
  }

  /** Returns the first column of a query's first row. */
  value<T>(text: string, ...parameters: unknown[]): T | undefined {
    return this.#firstColumn(text).get(...parameters) as T | undefined;
  }

  /** Returns the first column of each of a query's rows. */
  values<T>(text: string, ...parameters: unknown[]): T[] {
    return this.#firstColumn(text).all(...parameters) as T[];
  }

  run(text: string, ...parameters: unknown[]): void {
    this.sql(text).run(...parameters);
  }

  /** Runs `work` in a transaction that owns the write lock from its start. */
  transaction<T>(work: (handle: DatabaseHandle) => T): T {
    return this.#within("BEGIN IMMEDIATE", work);
  }

  /** Runs `work` so that all its reads see the same commit. */
  snapshot<T>(work: (handle: DatabaseHandle) => T): T {
    return this.db.inTransaction ? work(this) : this.#within("BEGIN", work);
  }

  #firstColumn(text: string): Database.Statement {
    return this.#plucked.get(text) ?? remember(this.#plucked, text, this.db.prepare(text).pluck());
  }

  #within<T>(begin: string, work: (handle: DatabaseHandle) => T): T {
    this.sql(begin).run();
    try {
      const result = work(this);
      this.sql("COMMIT").run();
      return result;
    } finally {
      if (this.db.inTransaction) this.sql("ROLLBACK").run();
    }
  }
}

function remember<T>(cache: Map<string, T>, key: string, value: T): T {
  cache.set(key, value);
  return value;
}

let sqlite: { acceptsUris: boolean } | undefined;

/**
 * Loads SQLite with URIs enabled, if it can. better-sqlite3 reads `SQLITE_USE_URI` once as it
 * loads, and user code may have loaded it already.
 */
export function loadSqlite(): { acceptsUris: boolean } {
  if (sqlite) return sqlite;
  const before = process.env.SQLITE_USE_URI;
  process.env.SQLITE_USE_URI = "1";
  try {
    new Database("file::memory:", { readonly: true }).close();
    sqlite = { acceptsUris: true };
  } catch (error) {
    if (systemCode(error) !== "SQLITE_CANTOPEN") throw error;
    sqlite = { acceptsUris: false };
  } finally {
    if (before === undefined) delete process.env.SQLITE_USE_URI;
    else process.env.SQLITE_USE_URI = before;
  }
  return sqlite;
}
