import type { Home } from "../local/home.ts";
import { attempt } from "../os/attempt.ts";
import { isAlive, signal } from "../os/process-id.ts";
import { Logs } from "../status/logs.ts";

/** The same in every process of a machine, and never set back. */
export function machineTime(): number {
  return Number(process.hrtime.bigint() / 1_000_000n);
}

/** Kills every child of a home at once, and this process last if it is one of them. */
export function fence(home: Home): void {
  const children = attempt(() => home.record())?.children.filter(isAlive) ?? [];
  for (const { pid } of children) if (pid !== process.pid) signal(-pid, "SIGKILL");
  const logs = new Logs(home.path);
  for (const { id } of children.flatMap(({ tasks }) => tasks))
    logs.logKill(id, "was on a machine that had lost its place in the cluster");
  if (children.some(({ pid }) => pid === process.pid)) signal(-process.pid, "SIGKILL");
}

/** For each Node child, since the supervisor may be dead or frozen when the lease runs out. */
export function guardLease(home: Home): void {
  const leftMs = (attempt(() => home.lease())?.until ?? 0) - machineTime();
  if (leftMs > 0) setTimeout(guardLease, leftMs, home).unref();
  else {
    fence(home);
    signal(-process.pid, "SIGKILL");
  }
}
