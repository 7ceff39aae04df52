// Reads a SQLite file that other processes may be writing. The file is closed again at once, and
// neither its WAL nor its index is changed, because a writer that has lost its locks may be using
// them. `write-connection.ts` explains how a writer loses its locks.
import { accessSync, constants, existsSync, statSync } from "node:fs";
import { dirname } from "node:path";
import { pathToFileURL } from "node:url";
import { backoffMs } from "../../../protocol/async/backoff.ts";
import { systemCode } from "../../../protocol/errors.ts";
import { fileIdentity } from "../../home/same-file.ts";
import { isDiskFull } from "../../stream/storage-error.ts";
import { DatabaseHandle, loadSqlite } from "./handle.ts";
import { busyError } from "./lock-wait.ts";
import { WriteConnection } from "./write-connection.ts";

const maxReadAttempts = 3;
/** The waits double from 1 ms, so they add up to about a second. */
const maxIndexWaits = 10;

/**
 * Runs `work` on one snapshot of the file. Returns undefined if there is no such file. `work` may be
 * run more than once.
 */
export function readDatabase<T>(file: string, work: (handle: DatabaseHandle) => T): T | undefined {
  let hasRoom = true;
  for (let [attempts, indexWaits] = [0, 0]; ; ) {
    const connection = hasRoom ? WriteConnection.find(file) : undefined;
    if (!connection && fileIdentity(file) === undefined) return undefined;
    let handle: DatabaseHandle | undefined;
    try {
      if (connection) return connection.read((open) => open.snapshot(work));
      if (isUnwritable(file)) return readUnwritable(file, work);
      handle = hasRoom ? openToRead(file, indexWaits === maxIndexWaits) : openOnFullDisk(file);
      return handle.snapshot(work);
    } catch (error) {
      const code = systemCode(error);
      // Another process is rebuilding the index. If it does not finish, this reader takes over.
      const indexIsBusy = /^SQLITE_READONLY_(RECOVERY|CANTINIT)/.test(code);
      // These errors are temporary if a writer was just closing the file, or if the read lost its
      // locks.
      const isTemporary = /^SQLITE_(CANTOPEN|CORRUPT|IOERR|PROTOCOL)/.test(code);
      if (hasRoom && isDiskFull(error)) hasRoom = false;
      else if (indexIsBusy && indexWaits < maxIndexWaits)
        sleepSync(backoffMs(++indexWaits, 1, Infinity));
      else if (!isTemporary || ++attempts === maxReadAttempts) throw error;
    } finally {
      handle?.db.close();
    }
  }
}

/** Opens a file for a read that lasts while others write. The caller's process must run no user code. */
export function openForLongRead(file: string): DatabaseHandle {
  return isUnwritable(file) ? openImmutable(file) : openToRead(file, true);
}

function openImmutable(file: string): DatabaseHandle {
  return new DatabaseHandle(`${pathToFileURL(file)}?immutable=1`, { readonly: true });
}

function openToRead(file: string, mayRebuildIndex: boolean): DatabaseHandle {
  // While there is an index, a writer that has lost its locks may be using it.
  if (existsSync(`${file}-shm`)) {
    const leavesIndex = loadSqlite().acceptsUris && !mayRebuildIndex;
    const name = leavesIndex ? `${pathToFileURL(file)}?readonly_shm=1` : file;
    return new DatabaseHandle(name, { readonly: true });
  }
  // A WAL with no index belongs to a copy of the home, and is left as it is.
  if (hasWal(file)) return new DatabaseHandle(file, { readonly: true });
  // Only a connection that may write removes the empty WAL and the index that opening creates.
  const handle = new DatabaseHandle(file, { fileMustExist: true });
  handle.db.pragma("checkpoint_fullfsync = ON");
  return handle;
}

/** In exclusive mode SQLite keeps the WAL's index in memory, and so needs no room for it. */
function openOnFullDisk(file: string): DatabaseHandle {
  const handle = new DatabaseHandle(file, { fileMustExist: true });
  handle.db.pragma("locking_mode = EXCLUSIVE");
  return handle;
}

/** Whether the file has no WAL, and SQLite could not create one or remove it again. */
function isUnwritable(file: string): boolean {
  if (existsSync(`${file}-shm`) || hasWal(file)) return false;
  try {
    for (const path of [file, dirname(file)]) accessSync(path, constants.W_OK);
    return false;
  } catch (error) {
    return /^(EROFS|EACCES|EPERM)$/.test(systemCode(error)) && loadSqlite().acceptsUris;
  }
}

/** Reads with no locks, which is safe only if nobody else changes the file meanwhile. */
function readUnwritable<T>(file: string, work: (handle: DatabaseHandle) => T): T {
  const changedAt = statSync(file).mtimeMs;
  const handle = openImmutable(file);
  try {
    const result = work(handle);
    if (statSync(file).mtimeMs !== changedAt) throw busyError();
    return result;
  } finally {
    handle.db.close();
  }
}

function hasWal(file: string): boolean {
  return !!statSync(`${file}-wal`, { throwIfNoEntry: false })?.size;
}

function sleepSync(ms: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}
