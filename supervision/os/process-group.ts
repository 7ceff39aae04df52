// Stops whole process groups. Each child leads its own group, so the helpers that it starts end
// with it. `OsProcess` clears a group when its leader exits, and `terminateOrphans` ends the groups
// of a killed supervisor.
import { LogosError } from "../../protocol/errors.ts";
import { exited, isAlive, onWindows, type ProcessId, pollUntil, signal } from "./process-id.ts";
import { everyProcess, startedWith, statsOf } from "./process-stats.ts";

/** How long running calls get to finish after a stop is requested. */
export const stopGraceMs = 5000;
/** The time between SIGTERM and SIGKILL. */
export const termGraceMs = 1000;
/** The longest stop of a system: sessions, providers, the observer and the router, in order. */
export const systemStopMs = 4 * (stopGraceMs + termGraceMs);

/** Kills the rest of a group, and returns whether it is empty. A `graceMs` of 0 skips SIGTERM. */
export async function clearGroup(group: number, graceMs: number): Promise<boolean> {
  // A signal succeeds on zombies too, so only the process list can show that the rest are gone.
  const empty = (): boolean =>
    !signal(-group, 0) || (!onWindows() && !everyProcess().some((each) => each.group === group));
  if (graceMs > 0 && signal(-group, "SIGTERM") && (await pollUntil(empty, graceMs))) return true;
  return !signal(-group, "SIGKILL") || pollUntil(empty, stopGraceMs);
}

/**
 * Kills every other process in the group that this process leads, and waits until they are gone.
 */
export async function stopHelpers(): Promise<void> {
  const gone = (): boolean => {
    const helpers = everyProcess().filter(
      ({ pid, group }) => group === process.pid && pid !== group,
    );
    // Count only the processes that a signal reaches. Without /proc, the list includes `ps`, which
    // has ended.
    return helpers.filter(({ pid }) => signal(pid, "SIGKILL")).length === 0;
  };
  await pollUntil(gone, stopGraceMs);
}

/**
 * Stops a group that an earlier supervisor of this home started: drain, SIGTERM, SIGKILL, then
 * confirm. Returns the reason for the kill, if the leader did not stop when asked.
 */
export async function endGroup(
  leader: ProcessId,
  home: string,
  drainer = leader,
): Promise<string | undefined> {
  const { pid } = leader;
  if (!isAlive(leader) && !isLeftOver(pid, home)) return undefined;
  const frozen = statsOf(pid)?.frozen;
  let why = frozen ? "was frozen" : undefined;
  if (isAlive(leader) && !frozen) {
    signal(isAlive(drainer) ? drainer.pid : pid, "SIGTERM");
    if (!(await exited(leader, stopGraceMs))) why = `did not stop within ${stopGraceMs / 1000} s`;
  }
  if (await clearGroup(pid, frozen ? 0 : termGraceMs)) return why;
  throw new LogosError("internal", `Process ${pid} was killed, and has not ended.`);
}

/**
 * Returns whether a group whose leader is dead belongs to this home. The leader's pid may since
 * have led an unrelated group, so a member's environment must name the home.
 */
function isLeftOver(group: number, home: string): boolean {
  if (!signal(-group, 0)) return false;
  const members = everyProcess().filter((each) => each.group === group);
  const led = members.some(({ pid }) => pid === group);
  return !led && members.some(({ pid }) => startedWith(pid, "LOGOS_HOME", home));
}
