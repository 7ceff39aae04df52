// Connections to a stream's SQLite file, for `Table`, that stay safe when user code opens the file.
//
// Closing any descriptor of a file drops the whole process's POSIX locks on it, so a tool that only
// reads the home leaves its process's connection unprotected. Other processes then believe that they
// are alone: the next to open the file resets the `-shm` index, and the last to close it deletes the
// WAL. So a reader here changes neither file, and a writer checks its locks around every transaction.
// See https://sqlite.org/howtocorrupt.html, section 2.2.
import { accessSync, constants, existsSync, statSync, writeFileSync } from "node:fs";
import { pathToFileURL } from "node:url";

import Database = require("better-sqlite3");

import { backoffMs } from "../../protocol/async/backoff.ts";
import { LogosError, systemCode } from "../../protocol/errors.ts";
import { fileIdentity, sameFileAs } from "../home/same-file.ts";
import { type LockWatch, watchLocks } from "./lock-watch.ts";

/**
 * How safe a commit is. `synced` survives a power cut. `process` survives any kill, and commits
 * faster.
 */
export type Durability = "synced" | "process";

const busyTimeoutMs = 10_000;
const walLimitBytes = 4 * 1024 * 1024;
const indexHeaderBytes = 96;
const maxReadAttempts = 3;
/** The waits double from 1 ms, so they add up to about a second. */
const maxIndexWaits = 10;
const maxCommitAttempts = 20;

/** An open database, with its prepared statements. */
export class DatabaseHandle {
  readonly db: Database.Database;
  readonly #statements = new Map<string, Database.Statement>();

  constructor(file: string, options: Database.Options) {
    loadSqlite();
    this.db = new Database(file, { timeout: busyTimeoutMs, ...options });
  }

  sql(text: string): Database.Statement {
    const statement = this.#statements.get(text) ?? this.db.prepare(text);
    this.#statements.set(text, statement);
    return statement;
  }

  /** Runs `work` in a transaction that owns the write lock from its start. */
  transaction<T>(work: (handle: DatabaseHandle) => T): T {
    this.sql("BEGIN IMMEDIATE").run();
    try {
      const result = work(this);
      this.sql("COMMIT").run();
      return result;
    } finally {
      if (this.db.inTransaction) this.sql("ROLLBACK").run();
    }
  }
}

/**
 * Opens the file, runs `work` and closes the file again. Returns undefined if there is no such
 * file. `work` may be run more than once.
 */
export function readDatabase<T>(file: string, work: (handle: DatabaseHandle) => T): T | undefined {
  for (let [attempts, indexWaits] = [0, 0]; ; ) {
    const identity = fileIdentity(file);
    if (identity === undefined) return undefined;
    const connection = connections.get(identity);
    if (connection?.isInPlace()) return connection.read(work);
    let handle: DatabaseHandle | undefined;
    try {
      handle = openToRead(file, indexWaits === maxIndexWaits);
      return work(handle);
    } catch (error) {
      const code = systemCode(error);
      // Another process is rebuilding the index. If it does not finish, this reader takes over.
      const indexIsBusy = /^SQLITE_READONLY_(RECOVERY|CANTINIT)/.test(code);
      // These errors are temporary if a writer was just closing the file, or if the read lost its
      // locks.
      const isTemporary = /^SQLITE_(CANTOPEN|CORRUPT|IOERR|PROTOCOL)/.test(code);
      if (indexIsBusy && indexWaits < maxIndexWaits)
        sleepSync(backoffMs(++indexWaits, 1, Infinity));
      else if (!isTemporary || ++attempts === maxReadAttempts) throw error;
    } finally {
      handle?.db.close();
    }
  }
}

function openToRead(file: string, mayRebuildIndex: boolean): DatabaseHandle {
  // While there is an index, a writer that has lost its locks may be using it.
  if (existsSync(`${file}-shm`)) {
    const leavesIndex = loadSqlite().acceptsUris && !mayRebuildIndex;
    const name = leavesIndex ? `${pathToFileURL(file)}?readonly_shm=1` : file;
    return new DatabaseHandle(name, { readonly: true });
  }
  // A WAL with no index belongs to a copy of the home, and is left as it is.
  if (statSync(`${file}-wal`, { throwIfNoEntry: false })?.size)
    return new DatabaseHandle(file, { readonly: true });
  // SQLite cannot create an index on a read-only disk, and needs none for a file that cannot change.
  if (isOnReadOnlyDisk(file) && loadSqlite().acceptsUris)
    return new DatabaseHandle(`${pathToFileURL(file)}?immutable=1`, { readonly: true });
  // Only a connection that may write removes the empty WAL and the index that opening creates.
  const handle = new DatabaseHandle(file, { fileMustExist: true });
  handle.db.pragma("checkpoint_fullfsync = ON");
  return handle;
}

function isOnReadOnlyDisk(file: string): boolean {
  try {
    accessSync(file, constants.W_OK);
    return false;
  } catch (error) {
    return systemCode(error) === "EROFS";
  }
}

type OpenDatabase = {
  handle: DatabaseHandle;
  locks: LockWatch;
  walInPlace(): boolean;
  durability?: Durability;
};

/**
 * The open connections, by `fileIdentity`. Each file has one, because SQLite takes a file's locks
 * again only once the process has closed it entirely.
 */
const connections = new Map<string, WriteConnection>();

/** A process's one connection for writing to a file. It is opened again when it has lost its locks. */
export class WriteConnection {
  /** Returns false once the file has been removed or replaced. */
  readonly isInPlace: () => boolean;
  readonly #file: string;
  readonly #identity: string;
  #open: OpenDatabase | undefined;
  #users = 0;

  private constructor(file: string, open: OpenDatabase) {
    this.#file = file;
    this.#open = open;
    this.#identity = fileIdentity(file) ?? "";
    this.isInPlace = sameFileAs(file);
  }

  /** Creates the file if there is none. Each call needs a `release()`. */
  static acquire(file: string): WriteConnection {
    const known = connections.get(fileIdentity(file) ?? "");
    const connection = known?.isInPlace()
      ? known
      : new WriteConnection(file, openToWrite(file, false));
    connections.set(connection.#identity, connection);
    connection.#users += 1;
    return connection;
  }

  static {
    // Close the unprotected connections here. better-sqlite3 would copy a WAL that may be stale
    // into the table.
    process.on("exit", () => {
      for (const connection of connections.values())
        if (!connection.#isProtected()) connection.#disconnect();
    });
  }

  read<T>(work: (handle: DatabaseHandle) => T): T {
    return work(this.#connect().handle);
  }

  /**
   * Commits what `work` writes. If the locks were lost meanwhile, the commit may have gone to a WAL
   * that was deleted. A new connection then asks `isStored`, and runs `work` again if it is not.
   */
  write<T>(
    durability: Durability,
    work: (handle: DatabaseHandle) => T,
    isStored: (handle: DatabaseHandle, result: T) => boolean,
  ): T {
    for (let attempt = 1; attempt <= maxCommitAttempts; attempt += 1) {
      const open = this.#connect();
      if (open.durability !== durability) setDurability(open, durability);
      const result = open.handle.transaction(work);
      if (this.#isProtected()) return result;
      discardIndex(this.#file);
      // The write lock waits for any process that is still rebuilding the index.
      if (this.#connect().handle.transaction((handle) => isStored(handle, result))) return result;
    }
    const message = `Cannot write ${this.#file}: another program keeps removing its write-ahead log.`;
    throw new LogosError("storage_failed", message);
  }

  release(): void {
    this.#users -= 1;
    if (this.#users > 0) return;
    if (connections.get(this.#identity) === this) connections.delete(this.#identity);
    this.#disconnect();
  }

  #isProtected(): boolean {
    return this.#open?.locks.isIntact() === true && this.#open.walInPlace();
  }

  #connect(): OpenDatabase {
    if (this.#open && this.#isProtected()) return this.#open;
    if (!this.isInPlace()) throw fileRemoved(this.#file);
    this.#disconnect();
    this.#open = openToWrite(this.#file, true);
    return this.#open;
  }

  #disconnect(): void {
    if (!this.#open) return;
    const { handle, locks } = this.#open;
    const mayBeStale = !this.#isProtected() && this.isInPlace();
    this.#open = undefined;
    locks.close();
    if (mayBeStale) closeWithoutCheckpoint(handle, this.#file);
    else handle.db.close();
  }
}

export function fileRemoved(file: string): LogosError {
  return new LogosError("fenced", `${file} was removed.`);
}

function openToWrite(file: string, fileMustExist: boolean): OpenDatabase {
  const handle = new DatabaseHandle(file, { fileMustExist });
  try {
    useWal(handle.db);
    handle.db.pragma(`journal_size_limit = ${walLimitBytes}`);
    // The first read opens the WAL and its index, and takes the locks.
    handle.db.pragma("user_version");
    const walInPlace = sameFileAs(`${file}-wal`);
    return { handle, walInPlace, locks: watchLocks([file, `${file}-shm`]) };
  } catch (error) {
    handle.db.close();
    throw error;
  }
}

/**
 * Switches to WAL mode. SQLite does not wait for its lock here, so when two processes create a
 * file, one must retry.
 */
function useWal(db: Database.Database): void {
  for (const deadline = performance.now() + busyTimeoutMs; ; ) {
    try {
      db.pragma("journal_mode = WAL");
      return;
    } catch (error) {
      if (systemCode(error) !== "SQLITE_BUSY" || performance.now() > deadline) throw error;
      sleepSync(1);
    }
  }
}

function sleepSync(ms: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

function setDurability(open: OpenDatabase, durability: Durability): void {
  const { db } = open.handle;
  const synced = durability === "synced";
  db.pragma(`synchronous = ${synced ? "FULL" : "NORMAL"}`);
  // On macOS a plain fsync leaves the data in the drive's cache.
  for (const pragma of ["fullfsync", "checkpoint_fullfsync"])
    db.pragma(`${pragma} = ${synced ? "ON" : "OFF"}`);
  open.durability = durability;
}

/**
 * Closes a connection whose WAL may be stale. The last connection to close copies its WAL into the
 * table and deletes the file of that name, which would destroy what a later writer has committed. A
 * second connection keeps this one from being the last. In exclusive mode its read fails before it
 * touches the WAL, and keeps its lock.
 */
function closeWithoutCheckpoint(handle: DatabaseHandle, file: string): void {
  let second: DatabaseHandle | undefined;
  try {
    second = new DatabaseHandle(file, { readonly: true, timeout: 0 });
    second.db.pragma("locking_mode = EXCLUSIVE");
    second.db.pragma("user_version");
  } catch {
    // The read is meant to fail.
  }
  handle.db.close();
  second?.db.close();
}

/**
 * Invalidates the index's header, so that SQLite rebuilds the index from the WAL. Another program
 * may have reset the index in the middle of a commit, which then left a valid header over missing
 * entries.
 */
function discardIndex(file: string): void {
  try {
    writeFileSync(`${file}-shm`, Buffer.alloc(indexHeaderBytes), { flag: "r+" });
  } catch (error) {
    if (systemCode(error) !== "ENOENT") throw error;
  }
}

let sqlite: { acceptsUris: boolean } | undefined;

/**
 * Loads SQLite with URIs enabled, if it can. better-sqlite3 reads `SQLITE_USE_URI` once as it
 * loads, and user code may have loaded it already.
 */
function loadSqlite(): { acceptsUris: boolean } {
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
