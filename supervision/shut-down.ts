// Stops a system from outside its supervisor. `logos down` and drills call `shutDown`. `logos move`
// and a child that has waited too long for a new supervisor call `stopOrphans`.
import { hasCode } from "../protocol/errors.ts";
import { systemNodes } from "../protocol/names.ts";
import type { Home } from "./local/home.ts";
import { type HomeLock, lockHome } from "./local/home-lock.ts";
import { terminateOrphans } from "./local/orphans.ts";
import type { StopRequest } from "./os/control-protocol.ts";
import { IpcChannel } from "./os/ipc-channel.ts";
import { stopGraceMs, systemStopMs } from "./os/process-group.ts";
import { exited, isAlive, onWindows, type ProcessId, signal } from "./os/process-id.ts";
import { statsOf } from "./os/process-stats.ts";
import { Logs } from "./status/logs.ts";

/**
 * Stops whatever runs on a home, even if it does not answer. Returns whether anything was running.
 */
export async function shutDown(home: Home): Promise<boolean> {
  const record = home.record();
  if (!record) return false;
  const { supervisor, children } = record;
  const wasRunning = [supervisor, ...children].some(isAlive);
  if (isAlive(supervisor)) await stopSupervisor(home, supervisor);
  // A record that remains means that the supervisor was killed. If a client has started another
  // since, that one owns the lock and is left running.
  const lock = home.record() && (await stopOrphans(home));
  if (lock) {
    home.removeRecord();
    lock.release();
  }
  return wasRunning;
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
