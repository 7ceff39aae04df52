// Makes sure that a home has one supervisor at a time. A supervisor calls `lockHome` before it does
// anything else, and so do the commands that clean up after a killed one. The lock also carries
// what the previous supervisor left in `system.json`.
import { join } from "node:path";

import Database = require("better-sqlite3");

import { hasCode, LogosError, systemCode } from "../../protocol/errors.ts";
import { assertOwner } from "../../store/home/owner.ts";
import { sameFileAs } from "../../store/home/same-file.ts";
import { storageError, storing } from "../../store/stream/storage-error.ts";
import { attempt } from "../os/attempt.ts";
import { identify, isAlive, type ProcessId } from "../os/process-id.ts";
import type { Home, RecordedEnd, RecordedProcess, SystemRecord } from "./home.ts";
import type { KeepAliveClient } from "./keep-alive.ts";

/** The right to supervise a home. The operating system releases it when the process ends. */
export interface HomeLock {
  self: ProcessId;
  token: string;
  /** The processes that a killed supervisor left on record. Some may have died since. */
  orphans: RecordedProcess[];
  /** The children that had ended for good. Undefined at a fresh start, with no orphan alive. */
  ended: RecordedEnd[] | undefined;
  /** Whether the orphans were to keep running until `logos down`. */
  detached: boolean;
  /** The last supervisor's revivers that are alive. This process may be one of them. */
  revivers: ProcessId[];
  /** The clients that kept the previous supervisor's system running, and are still alive. */
  holders: KeepAliveClient[];
  /** Returns this home's next number, for a router's generation or a supervisor's epoch. */
  nextGeneration(): number;
  /** Returns false once the home has been removed. Its path may now be another system's. */
  isValid(): boolean;
  release(): void;
}

const lockWaitMs = 100;

export function lockHome(home: Home): HomeLock {
  const self = identify(process.pid);
  if (!self) throw new LogosError("internal", "This system does not say when a process started.");
  home.create();
  const file = join(home.path, "supervisor.lock");
  const db = takeLock(file);
  // A process loses its POSIX lock if user code in it reads the lock's file, as a test that stops a
  // drill may. So check the record too, which names the owner.
  const holder = home.liveRecord()?.supervisor;
  if (holder && holder.pid !== self.pid) {
    db.close();
    throw alreadyRunning();
  }

  // The orphans stay on record until they are gone, in case this process is killed too.
  const record = home.record();
  const { children = [], ...last } = record ?? ({} as Partial<SystemRecord>);
  const moved = record !== undefined && home.wasMovedSince(record);
  const orphans = moved ? children.map(notToBeAdopted) : children;
  const takesOver = !moved && orphans.some(isAlive);
  // A copied home has no record, and the revivers that it names are the original's.
  const revivers = (record && home.revivers()?.processes.filter(isAlive)) ?? [];
  const detached = (takesOver || (!moved && revivers.length > 0)) && last.detached === true;
  const ended = takesOver ? (last.ended ?? []) : undefined;
  const holders = (last.holders ?? []).filter(({ process }) => isAlive(process));
  home.writeRecord({ supervisor: self, detached, holders, children: orphans, ended });

  const nextGeneration = (): number =>
    storing(file, () => {
      const generation = (db.pragma("user_version", { simple: true }) as number) + 1;
      db.pragma(`user_version = ${generation}`);
      return generation;
    });
  return {
    self,
    token: home.token(),
    orphans,
    ended,
    detached,
    revivers,
    holders,
    nextGeneration,
    isValid: sameFileAs(file),
    release: () => db.close(),
  };
}

/**
 * Locks a home on which nothing runs, for a command that writes its streams. Returns undefined if
 * any process of the system is alive. Unlike `lockHome`, this works on a full disk.
 */
export function lockStoppedHome(home: Home): Pick<HomeLock, "orphans" | "release"> | undefined {
  assertOwner(home.path);
  if (home.isInUse()) return undefined;
  let db: Database.Database;
  try {
    db = takeLock(join(home.path, "supervisor.lock"));
  } catch (error) {
    if (hasCode(error, "already_running")) return undefined;
    throw error;
  }
  if (home.isInUse()) return void db.close();
  const orphans = home.record()?.children ?? [];
  const supervisor = identify(process.pid);
  // A client that finds this record waits for it to go, and only then starts a supervisor.
  if (supervisor) attempt(() => home.writeRecord({ supervisor, children: orphans }));
  const release = (): void => {
    home.removeRecord();
    db.close();
  };
  return { orphans, release };
}

function notToBeAdopted(orphan: RecordedProcess): RecordedProcess {
  return { ...orphan, tasks: orphan.tasks.map((task) => ({ ...task, digest: undefined })) };
}

/** Locks a file through SQLite, because Node has no file lock and SQLite's works everywhere. */
function takeLock(file: string): Database.Database {
  const db = storing(file, () => new Database(file, { timeout: lockWaitMs }));
  try {
    db.pragma("journal_mode = MEMORY");
    db.exec("BEGIN EXCLUSIVE");
    // Set this only once the lock is owned. Two rivals that each kept a shared lock would both
    // lose.
    db.pragma("locking_mode = EXCLUSIVE");
    db.exec("COMMIT");
    return db;
  } catch (error) {
    db.close();
    if (systemCode(error) !== "SQLITE_BUSY") throw storageError(error, file);
    throw alreadyRunning();
  }
}

function alreadyRunning(): LogosError {
  return new LogosError("already_running", "Another supervisor is running on this home.");
}
