import { LogosError } from "../../protocol/errors.ts";
import { exited, isAlive, onWindows, type ProcessId, pollUntil, signal } from "./process-id.ts";
import { everyProcess, startedWith, statsOf } from "./process-stats.ts";

/** For running calls to end, once a stop has been asked for. */
export const stopGraceMs = 5000;
/** Between TERM and KILL. */
export const termGraceMs = 1000;
/** Sessions, providers, the observer and the router each have their grace in turn. */
export const systemStopMs = 4 * (stopGraceMs + termGraceMs);

/** Ends what is left of a group, and tells whether it is now empty. With no grace there is no TERM. */
export async function clearGroup(group: number, graceMs: number): Promise<boolean> {
  // A signal reaches zombies too, so only the list of processes can say that the rest are gone.
  const empty = (): boolean =>
    !signal(-group, 0) || (!onWindows() && !everyProcess().some((each) => each.group === group));
  if (graceMs > 0 && signal(-group, "SIGTERM") && (await pollUntil(empty, graceMs))) return true;
  return !signal(-group, "SIGKILL") || pollUntil(empty, stopGraceMs);
}

/** For the leader of a group: kills every other process in it, and waits until they are gone. */
export async function stopHelpers(): Promise<void> {
  const gone = (): boolean => {
    const helpers = everyProcess().filter(
      ({ pid, group }) => group === process.pid && pid !== group,
    );
    // Each is signalled afresh, since `ps` itself is among them where there is no /proc.
    return helpers.filter(({ pid }) => signal(pid, "SIGKILL")).length === 0;
  };
  await pollUntil(gone, stopGraceMs);
}

/**
 * Stops a group that an earlier supervisor of this home started: drain, TERM, KILL, confirm. If its
 * leader did not end when it was asked to, this gives the reason for the kill.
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

/** A dead leader's pid may since have led a stranger's group, so the members must show they are ours. */
function isLeftOver(group: number, home: string): boolean {
  if (!signal(-group, 0)) return false;
  const members = everyProcess().filter((each) => each.group === group);
  const led = members.some(({ pid }) => pid === group);
  return !led && members.some(({ pid }) => startedWith(pid, "LOGOS_HOME", home));
}
