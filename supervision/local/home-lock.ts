import { join } from "node:path";

import Database = require("better-sqlite3");

import { LogosError, systemCode } from "../../protocol/errors.ts";
import { sameFileAs } from "../../store/home/same-file.ts";
import { storageError, storing } from "../../store/stream/storage-error.ts";
import { identify, isAlive, type ProcessId } from "../os/process-id.ts";
import type { Home, RecordedEnd, RecordedProcess, SystemRecord } from "./home.ts";
import type { KeepAliveClient } from "./keep-alive.ts";

/** The right to supervise a home. The system takes it back when the process ends, however it does. */
export interface HomeLock {
  self: ProcessId;
  token: string;
  /** What the last supervisor left on record, if it was killed. Some may have died since. */
  orphans: RecordedProcess[];
  /** Undefined if none of them lives, which makes this a new start. */
  ended: RecordedEnd[] | undefined;
  /** Those that live were to run until `down`. */
  detached: boolean;
  /** The clients that held the last supervisor's system, and still live. */
  holders: KeepAliveClient[];
  /** A number higher than any that it has given before on this home. */
  nextGeneration(): number;
  /** False once the home has been removed. Whatever is there now belongs to someone else. */
  isValid(): boolean;
  release(): void;
}

const lockWaitMs = 100;

export function lockHome(home: Home): HomeLock {
  const self = identify(process.pid);
  if (!self) throw new LogosError("internal", "This system does not say when a process started.");
  home.create();
  const file = join(home.path, "supervisor.lock");
  const lock = takeLock(file);
  // User code that reads the lock's file drops the lock of its own process, such as a test that is
  // stopping a drill. So the record, which names the holder, is a second fence.
  const holder = home.liveRecord()?.supervisor;
  if (holder && holder.pid !== self.pid) {
    lock.close();
    throw alreadyRunning();
  }

  // They stay on record until they are gone, in case this process is killed too.
  const record = home.record();
  const { children = [], ...last } = record ?? ({} as Partial<SystemRecord>);
  const moved = record !== undefined && home.wasMovedSince(record);
  const survivors = moved ? children.map(notToBeAdopted) : children;
  const takesOver = !moved && survivors.some(isAlive);
  const detached = takesOver && last.detached === true;
  const ended = takesOver ? (last.ended ?? []) : undefined;
  const holders = (last.holders ?? []).filter(({ process }) => isAlive(process));
  home.writeRecord({ supervisor: self, detached, holders, children: survivors, ended });

  const nextGeneration = (): number =>
    storing(file, () => {
      const generation = (lock.pragma("user_version", { simple: true }) as number) + 1;
      lock.pragma(`user_version = ${generation}`);
      return generation;
    });
  return {
    self,
    token: home.token(),
    orphans: survivors,
    ended,
    detached,
    holders,
    nextGeneration,
    isValid: sameFileAs(file),
    release: () => lock.close(),
  };
}

function notToBeAdopted(survivor: RecordedProcess): RecordedProcess {
  return { ...survivor, tasks: survivor.tasks.map((task) => ({ ...task, digest: undefined })) };
}

/** Node has no file lock of its own, and SQLite's works on every system. */
function takeLock(file: string): Database.Database {
  const lock = storing(file, () => new Database(file, { timeout: lockWaitMs }));
  try {
    lock.pragma("journal_mode = MEMORY");
    lock.exec("BEGIN EXCLUSIVE");
    // Set once the lock is held: two claimants that each kept a shared lock would both lose.
    lock.pragma("locking_mode = EXCLUSIVE");
    lock.exec("COMMIT");
    return lock;
  } catch (error) {
    lock.close();
    if (systemCode(error) !== "SQLITE_BUSY") throw storageError(error, file);
    throw alreadyRunning();
  }
}

function alreadyRunning(): LogosError {
  return new LogosError("already_running", "Another supervisor is running on this home.");
}
