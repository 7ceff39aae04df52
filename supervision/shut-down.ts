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

/** Stops whatever runs on a home, even if it does not answer. Tells whether anything did. */
export async function shutDown(home: Home): Promise<boolean> {
  const record = home.record();
  if (!record) return false;
  const { supervisor, children } = record;
  const wasRunning = [supervisor, ...children].some(isAlive);
  if (isAlive(supervisor)) await stopSupervisor(home, supervisor);
  // It was killed. If a client has started another since, that is not the one to be stopped.
  const claim = home.record() && (await stopOrphans(home));
  if (claim) {
    home.removeRecord();
    claim.release();
  }
  return wasRunning;
}

/** Stops all that a killed supervisor left, but for this process. Undefined if another has the home. */
export async function stopOrphans(home: Home): Promise<HomeLock | undefined> {
  let claim: HomeLock;
  try {
    claim = lockHome(home);
  } catch (error) {
    if (hasCode(error, "already_running")) return undefined;
    throw error;
  }
  await terminateOrphans(
    home,
    claim.orphans.filter(({ pid }) => pid !== process.pid),
  );
  return claim;
}

/** Does what SIGTERM does, with no signal. False if the supervisor could not be reached. */
export async function askToStop(home: Home): Promise<boolean> {
  const address = home.address(home.record(), "tether");
  const line = address && (await IpcChannel.dial<never, StopRequest>(address));
  if (!line || !(await line.welcomed)) return false;
  line.send({ type: "stop" });
  await line.close();
  return true;
}

async function stopSupervisor(home: Home, supervisor: ProcessId): Promise<void> {
  // On Windows the signal would kill it, and an attached client would then start another.
  if (!(onWindows() && (await askToStop(home)))) signal(supervisor.pid, "SIGTERM");
  if (statsOf(supervisor.pid)?.frozen) signal(supervisor.pid, "SIGCONT");
  if (await exited(supervisor, systemStopMs)) return;
  signal(supervisor.pid, "SIGKILL");
  const why = `did not stop within ${systemStopMs / 1000} s of \`logos down\``;
  new Logs(home.path).logKill(systemNodes.supervisor, why);
  await exited(supervisor, stopGraceMs);
}
