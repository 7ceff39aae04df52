// A process's connection for writing to one SQLite file. Commits that are ready at the same time
// share a transaction and a sync, and wait for the file's lock without blocking the event loop.
//
// Closing any descriptor of a file drops the whole process's POSIX locks on it, so a tool that only
// reads the home leaves its process's connection unprotected. Other processes then believe that they
// are alone: the next to open the file resets the `-shm` index, and the last to close it deletes the
// WAL. A writer therefore checks its locks around every transaction.
// See https://sqlite.org/howtocorrupt.html, section 2.2.
import { writeFileSync } from "node:fs";
import { LogosError, systemCode } from "../../../protocol/errors.ts";
import { fileIdentity, sameFileAs } from "../../home/same-file.ts";
import { DatabaseHandle, type Durability } from "./handle.ts";
import { isBusy, untilUnlocked } from "./lock-wait.ts";
import { type LockWatch, watchLocks } from "./lock-watch.ts";
import { takeWriteMutex } from "./write-mutex.ts";

const walLimitBytes = 4 * 1024 * 1024;
/**
 * The WAL is copied into the table, and used again from its start, once it has this many pages. A
 * commit that makes the WAL longer takes half as long again, so this is a quarter of SQLite's default.
 */
const walPages = 256;
const indexHeaderBytes = 96;
const maxCommitAttempts = 20;
const maxCommitsPerTransaction = 256;

export interface Commit<T> {
  durability: Durability;
  /** Makes the changes. It is run again if its transaction was not committed. */
  work(handle: DatabaseHandle): T;
  /** Whether a commit that is in doubt was stored. Leave it out if `work` is harmless to repeat. */
  isStored?(handle: DatabaseHandle, result: T): boolean;
}

type QueuedCommit = Commit<unknown> & {
  resolve(result: unknown): void;
  reject(error: unknown): void;
  attempts: number;
  /** What `work` last returned or threw, while it is not known whether that was committed. */
  outcome?: { result: unknown } | { error: unknown };
};

type OpenDatabase = {
  handle: DatabaseHandle;
  locks: LockWatch;
  walInPlace(): boolean;
  durability?: Durability;
  syncsFully?: boolean;
};

/**
 * The open connections, by `fileIdentity`. Each file has one, because SQLite takes a file's locks
 * again only once the process has closed it entirely.
 */
const connections = new Map<string, WriteConnection>();

export class WriteConnection {
  /** Returns false once the file has been removed or replaced. */
  readonly isInPlace: () => boolean;
  readonly file: string;
  readonly #identity: string;
  readonly #isShared: boolean;
  readonly #queue: QueuedCommit[] = [];
  #open: OpenDatabase | undefined;
  #users = 0;
  #isDraining = false;

  private constructor(file: string, isShared: boolean) {
    this.file = file;
    this.#isShared = isShared;
    this.#identity = fileIdentity(file) ?? "";
    this.isInPlace = sameFileAs(file);
  }

  /**
   * Creates the file if there is none. `isShared` means that several processes write it at the same
   * time. Each call needs a `release()`.
   */
  static acquire(file: string, isShared: boolean): WriteConnection {
    if (fileIdentity(file) === undefined) writeFileSync(file, "", { flag: "a" });
    const connection = WriteConnection.find(file) ?? new WriteConnection(file, isShared);
    connections.set(connection.#identity, connection);
    return connection.share();
  }

  /** Returns the connection that this process has to the file, if it has one. */
  static find(file: string): WriteConnection | undefined {
    const known = connections.size > 0 ? connections.get(fileIdentity(file) ?? "") : undefined;
    return known?.file === file || known?.isInPlace() ? known : undefined;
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

  /** Opens the file now, at a moment when no other writer of a shared file is in a commit. */
  connect(): void {
    this.#whileLocked(() => this.#connect());
  }

  commit<T>(commit: Commit<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#queue.push({ ...commit, resolve, reject, attempts: 0 } as QueuedCommit);
      if (this.#isDraining) return;
      this.#isDraining = true;
      this.#users += 1;
      // A shared file waits for all the input that is ready, since other sessions' commits may follow
      // from it. Any other file has one writer, whose next commit waits for this one in any case.
      (this.#isShared ? setImmediate : process.nextTick)(() => void this.#drain());
    });
  }

  /** Runs `work` while no other writer of a shared file can begin a transaction. */
  exclusively<T>(work: () => Promise<T>): Promise<T> {
    return untilUnlocked(this.file, async () => {
      const releaseMutex = this.#takeMutex();
      try {
        this.#connect();
        return await work();
      } finally {
        releaseMutex?.();
      }
    });
  }

  /** Whether another process is in the middle of a transaction. */
  isLockedByAnother(): boolean {
    try {
      this.#whileLocked(() => this.#connect().handle.transaction(() => {}));
      return false;
    } catch (error) {
      return isBusy(error);
    }
  }

  /** Works as `acquire` does, for one who has the connection already. */
  share(): WriteConnection {
    this.#users += 1;
    return this;
  }

  release(): void {
    this.#users -= 1;
    if (this.#users > 0) return;
    if (connections.get(this.#identity) === this) connections.delete(this.#identity);
    this.#disconnect();
  }

  async #drain(): Promise<void> {
    let group: QueuedCommit[] = [];
    const commitGroup = (): void => {
      // Commits that were queued while the lock was taken join the group.
      group = this.#queue.slice(0, maxCommitsPerTransaction);
      this.#whileLocked(() => this.#commitGroup(group));
    };
    while (this.#queue.length > 0) {
      await untilUnlocked(this.file, commitGroup).catch((error) => {
        for (const commit of group) this.#settle(commit, { error });
      });
    }
    this.#isDraining = false;
    this.release();
  }

  /**
   * Commits a group in one transaction. If the locks were lost meanwhile, the transaction may have
   * gone to a WAL that was deleted. A new connection then asks `isStored`, and a commit that is not
   * there stays in the queue.
   */
  #commitGroup(group: QueuedCommit[]): void {
    // SQLite would go on committing to a file that nobody can open again.
    if (!this.isInPlace()) throw fileRemoved(this.file);
    if (!group.some(({ outcome }) => outcome)) {
      const open = this.#connect();
      const isSynced = group.some(({ durability }) => durability === "synced");
      setDurability(open, isSynced ? "synced" : "process");
      const outcomes = transact(open.handle, group);
      const isCertain = this.#isProtected();
      for (const [n, commit] of group.entries()) {
        commit.outcome = outcomes[n];
        if (isCertain && commit.outcome) this.#settle(commit, commit.outcome);
      }
      if (isCertain) return;
      discardIndex(this.file);
    }
    // The write lock waits for any process that is still rebuilding the index.
    this.#connect().handle.transaction((handle) => {
      for (const commit of group) this.#confirm(commit, handle);
    });
  }

  #confirm(commit: QueuedCommit, handle: DatabaseHandle): void {
    const { outcome } = commit;
    if (!outcome) return;
    if ("error" in outcome || commit.isStored?.(handle, outcome.result)) {
      this.#settle(commit, outcome);
      return;
    }
    commit.outcome = undefined;
    commit.attempts += 1;
    if (commit.attempts < maxCommitAttempts) return;
    const message = `Cannot write ${this.file}: another program keeps removing its write-ahead log.`;
    this.#settle(commit, { error: new LogosError("storage_failed", message) });
  }

  #settle(commit: QueuedCommit, outcome: NonNullable<QueuedCommit["outcome"]>): void {
    const index = this.#queue.indexOf(commit);
    if (index >= 0) this.#queue.splice(index, 1);
    if ("error" in outcome) commit.reject(outcome.error);
    else commit.resolve(outcome.result);
  }

  #whileLocked(work: () => void): void {
    const releaseMutex = this.#takeMutex();
    try {
      work();
    } finally {
      releaseMutex?.();
    }
  }

  #takeMutex(): (() => void) | undefined {
    return this.#isShared ? takeWriteMutex(this.#identity) : undefined;
  }

  #isProtected(): boolean {
    return this.#open?.locks.isIntact() === true && this.#open.walInPlace();
  }

  #connect(): OpenDatabase {
    if (this.#open && this.#isProtected()) return this.#open;
    if (!this.isInPlace()) throw fileRemoved(this.file);
    this.#disconnect();
    this.#open = openToWrite(this.file);
    return this.#open;
  }

  #disconnect(): void {
    if (!this.#open) return;
    const { handle, locks } = this.#open;
    const mayBeStale = !this.#isProtected() && this.isInPlace();
    this.#open = undefined;
    locks.close();
    if (mayBeStale) closeWithoutCheckpoint(handle, this.file);
    else handle.db.close();
  }
}

function fileRemoved(file: string): LogosError {
  return new LogosError("fenced", `${file} was removed.`);
}

/** Runs a group in one transaction. Savepoints are slow, so they are used only after a failure. */
function transact(handle: DatabaseHandle, group: QueuedCommit[]): QueuedCommit["outcome"][] {
  let isInWork = false;
  try {
    return handle.transaction(() => {
      isInWork = true;
      const outcomes = group.map(({ work }) => ({ result: work(handle) }));
      isInWork = false;
      return outcomes;
    });
  } catch (error) {
    if (!isInWork || group.length === 1 || isBusy(error)) throw error;
    return handle.transaction(() => group.map(({ work }) => runAlone(handle, work)));
  }
}

/** Runs one commit of a group, so that its failure takes back only its own changes. */
function runAlone(handle: DatabaseHandle, work: Commit<unknown>["work"]): QueuedCommit["outcome"] {
  handle.run("SAVEPOINT one");
  try {
    return { result: work(handle) };
  } catch (error) {
    // After some errors, such as a full disk, SQLite has rolled back the whole transaction.
    if (!handle.db.inTransaction || isBusy(error)) throw error;
    handle.run("ROLLBACK TO one");
    return { error };
  } finally {
    if (handle.db.inTransaction) handle.run("RELEASE one");
  }
}

function openToWrite(file: string): OpenDatabase {
  const handle = new DatabaseHandle(file, { fileMustExist: true });
  try {
    // This lets a new file shrink after a deletion. It must be set before the file's first page.
    if (handle.value("PRAGMA page_count") === 0) handle.db.pragma("auto_vacuum = INCREMENTAL");
    handle.db.pragma("journal_mode = WAL");
    handle.db.pragma(`journal_size_limit = ${walLimitBytes}`);
    handle.db.pragma(`wal_autocheckpoint = ${walPages}`);
    // The first read opens the WAL and its index, and takes the locks.
    handle.db.pragma("user_version");
    const walInPlace = sameFileAs(`${file}-wal`);
    return { handle, walInPlace, locks: watchLocks([file, `${file}-shm`]) };
  } catch (error) {
    handle.db.close();
    throw error;
  }
}

function setDurability(open: OpenDatabase, durability: Durability): void {
  if (open.durability === durability) return;
  const { db } = open.handle;
  const synced = durability === "synced";
  db.exec(`PRAGMA synchronous = ${synced ? "FULL" : "NORMAL"}`);
  // On macOS a plain fsync leaves the data in the drive's cache. These settings stay on, because a
  // change to either makes SQLite compile every statement again.
  if (synced && !open.syncsFully)
    db.exec("PRAGMA fullfsync = ON; PRAGMA checkpoint_fullfsync = ON");
  open.syncsFully ||= synced;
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
    second = new DatabaseHandle(file, { readonly: true });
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
