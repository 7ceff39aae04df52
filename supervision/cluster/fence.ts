// Kills a machine's processes when its lease runs out, before the cluster gives their work to
// another machine. The supervisor's `Lease` calls `fence`. Each Node child also watches the
// deadline by itself.
import type { Home } from "../local/home.ts";
import { killFrozenSupervisor } from "../local/revivers.ts";
import { attempt } from "../os/attempt.ts";
import { isAlive, signal } from "../os/process-id.ts";
import { Logs } from "../status/logs.ts";

/** A monotonic time in milliseconds, which is the same in every process of a machine. */
export function machineTime(): number {
  return Number(process.hrtime.bigint() / 1_000_000n);
}

/** Kills every child of a home at once. If this process is one of them, it is killed last. */
export function fence(home: Home): void {
  const children = attempt(() => home.record())?.children.filter(isAlive) ?? [];
  for (const { pid } of children) if (pid !== process.pid) signal(-pid, "SIGKILL");
  const logs = new Logs(home.path);
  for (const { id } of children.flatMap(({ tasks }) => tasks))
    logs.logKill(id, "was on a machine that had lost its place in the cluster");
  if (children.some(({ pid }) => pid === process.pid)) signal(-process.pid, "SIGKILL");
}

/**
 * Calls `fence` when the lease runs out. Every Node child runs this, because the supervisor may be
 * dead or frozen by then.
 */
export function guardLease(home: Home): void {
  const leftMs = (attempt(() => home.lease())?.until ?? 0) - machineTime();
  if (leftMs > 0) setTimeout(guardLease, leftMs, home).unref();
  else {
    // No child will be left to see that the supervisor is frozen, so do not wait for `hungMs`.
    killFrozenSupervisor(home, Infinity);
    fence(home);
    signal(-process.pid, "SIGKILL");
  }
}
