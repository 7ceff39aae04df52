import { join } from "node:path";
import Database from "better-sqlite3";
import { LogosError, systemCode } from "../protocol/errors.ts";
import { storageError, storing } from "../store/storage-error.ts";
import { stopGraceMs } from "./child.ts";
import type { Home } from "./home.ts";
import { exited, identify, type ProcessId, signalGroup } from "./process-id.ts";

/** The right to supervise a home. The system takes it back when the process ends, however it does. */
export interface Claim {
  self: ProcessId;
  token: string;
  /** A number higher than any that it has given before on this home. */
  nextGeneration(): number;
}

const lockWaitMs = 100;

export async function claimHome(home: Home): Promise<Claim> {
  const self = identify(process.pid);
  if (!self) throw new LogosError("internal", "This system does not say when a process started.");
  home.create();
  const file = join(home.path, "supervisor.lock");
  const lock = takeLock(file);

  // They stay on record until they are gone, in case this process is killed too.
  const survivors = home.record()?.children ?? [];
  home.publish({ supervisor: self, children: survivors });
  await Promise.all(survivors.map(end));

  const nextGeneration = (): number =>
    storing(file, () => {
      const generation = (lock.pragma("user_version", { simple: true }) as number) + 1;
      lock.pragma(`user_version = ${generation}`);
      return generation;
    });
  return { self, token: home.token(), nextGeneration };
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
    throw new LogosError("already_running", "Another supervisor is running on this home.");
  }
}

/** A killed supervisor's children are already draining. One that is frozen may hold a stream's lock. */
async function end(survivor: ProcessId): Promise<void> {
  if (await exited(survivor, stopGraceMs)) return;
  signalGroup(survivor.pid, "SIGKILL");
  if (await exited(survivor, stopGraceMs)) return;
  throw new LogosError("internal", `Process ${survivor.pid}, from an earlier start, will not end.`);
}
