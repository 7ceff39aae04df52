// Waits for a SQLite file's lock while the event loop runs. Another process may own the lock for
// long, as when it is frozen in the middle of a commit, and a process that blocked meanwhile would
// stop answering its watchdog.
import { setTimeout as sleep } from "node:timers/promises";
import { backoffMs } from "../../../protocol/async/backoff.ts";
import { LogosError, systemCode } from "../../../protocol/errors.ts";

const warnAfterMs = 10_000;
const giveUpAfterMs = 300_000;
const longestWaitMs = 50;
/** Most locks are free again within a few milliseconds, so the waits grow slowly. */
const waitFactor = 1.1;

/** Whether this error, or the one that caused it, means that another process owns a lock. */
export function isBusy(error: unknown): boolean {
  return systemCode(error instanceof LogosError ? error.cause : error).startsWith("SQLITE_BUSY");
}

export function busyError(): Error {
  return Object.assign(new Error("database is locked"), { code: "SQLITE_BUSY" });
}

/** Runs `attempt` again for as long as it fails on a lock. */
export async function untilUnlocked<T>(file: string, attempt: () => T | Promise<T>): Promise<T> {
  for (let [waits, waitedMs] = [1, 0]; ; waits += 1) {
    try {
      return await attempt();
    } catch (error) {
      if (!isBusy(error) || waitedMs >= giveUpAfterMs) throw error;
    }
    // The waits are added up, and no clock is read, so that the machine's own sleep does not count.
    const waitMs = backoffMs(waits, 1, longestWaitMs, waitFactor);
    if (waitedMs < warnAfterMs && waitedMs + waitMs >= warnAfterMs)
      console.error(`Waiting for another process, which has ${file} locked.`);
    waitedMs += waitMs;
    await sleep(waitMs);
  }
}
