// Stops a system from outside its supervisor. `logos down` and drills call `shutDown`. `logos move`
// and a child that has waited too long for a new supervisor call `stopOrphans`.
import { hasCode, LogosError } from "../protocol/errors.ts";
import { systemNodes } from "../protocol/names.ts";
import type { Home, SystemRecord } from "./local/home.ts";
import { type HomeLock, lockHome } from "./local/home-lock.ts";
import { terminateOrphans } from "./local/orphans.ts";
import { attempt } from "./os/attempt.ts";
import type { StopRequest } from "./os/control-protocol.ts";
import { IpcChannel } from "./os/ipc-channel.ts";
import { stopGraceMs, systemStopMs } from "./os/process-group.ts";
import { exited, isAlive, onWindows, type ProcessId, signal } from "./os/process-id.ts";
import { statsOf } from "./os/process-stats.ts";
import { Logs } from "./status/logs.ts";

const maxStops = 50;

/**
 * Stops whatever runs on a home, even if it does not answer. Returns whether anything was running.
 */
export async function shutDown(home: Home): Promise<boolean> {
  const record = home.record();
  if (!record) return false;
  const revivers = home.revivers()?.processes ?? [];
  const wasRunning = [record.supervisor, ...record.children, ...revivers].some(isAlive);
  let last: SystemRecord | undefined = record;
  for (let tries = 0; last && tries < maxStops; tries += 1) {
    if (isAlive(last.supervisor)) await stopSupervisor(home, last.supervisor);
    // A record that remains means that the supervisor was killed.
    const lock = home.record() && (await stopOrphans(home));
    if (lock) {
      home.removeRecord();
      lock.release();
    }
    // Another supervisor may have the lock by now. One that a client has started for itself is left
    // running, and one that continues the detached system is stopped in its turn.
    last = record.detached && !lock ? home.record() : undefined;
    if (!last?.detached) return wasRunning;
  }
  throw new LogosError("timeout", `New supervisors keep starting on ${home.path}. Try again.`);
}

/**
 * Stops all that a killed supervisor left, except this process. Returns undefined if another
 * process owns the lock.
 */
export async function stopOrphans(home: Home): Promise<HomeLock | undefined> {
  let lock: HomeLock;
  try {
    lock = lockHome(home);
  } catch (error) {
    if (hasCode(error, "already_running")) return undefined;
    throw error;
  }
  for (const { pid } of lock.revivers) signal(pid, "SIGKILL");
  attempt(() => home.writeRevivers(undefined));
  await terminateOrphans(
    home,
    lock.orphans.filter(({ pid }) => pid !== process.pid),
  );
  return lock;
}

/**
 * Asks the supervisor to stop, over the control channel. Returns false if it could not be reached.
 */
export async function askToStop(home: Home): Promise<boolean> {
  const address = home.address(home.record(), "tether");
  const channel = address && (await IpcChannel.dial<never, StopRequest>(address));
  if (!channel || !(await channel.welcomed)) return false;
  channel.send({ type: "stop" });
  await channel.close();
  return true;
}

async function stopSupervisor(home: Home, supervisor: ProcessId): Promise<void> {
  // On Windows the signal would kill the supervisor, and an attached client would then start
  // another.
  if (!(onWindows() && (await askToStop(home)))) signal(supervisor.pid, "SIGTERM");
  if (statsOf(supervisor.pid)?.frozen) signal(supervisor.pid, "SIGCONT");
  if (await exited(supervisor, systemStopMs)) return;
  signal(supervisor.pid, "SIGKILL");
  const why = `did not stop within ${systemStopMs / 1000} s of \`logos down\``;
  new Logs(home.path).logKill(systemNodes.supervisor, why);
  await exited(supervisor, stopGraceMs);
}
