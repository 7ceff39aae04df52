// Identifies and signals processes on Linux, macOS and Windows. A pid alone is not enough, because
// pids are reused, and supervisors, clients and children all act on processes that they did not
// start.
import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

/** A pid with its start time, which together identify one process. */
export type ProcessId = { pid: number; start: string };

const pollMs = 5;

/**
 * Windows has no process groups and no `ps`, cannot freeze a process, and kills one on any signal.
 */
export function onWindows(): boolean {
  return process.platform === "win32";
}

/** Returns undefined if no living process has this pid. A zombie does not count as living. */
export function identify(pid: number): ProcessId | undefined {
  const start = Number.isInteger(pid) && pid > 1 ? startOf(pid) : undefined;
  return start === undefined ? undefined : { pid, start };
}

export function isAlive({ pid, start }: ProcessId): boolean {
  return identify(pid)?.start === start;
}

/**
 * Polls until a process that is not our child has exited. Returns false if it outlasts `limitMs`.
 */
export function exited(id: ProcessId, limitMs: number): Promise<boolean> {
  return pollUntil(() => !isAlive(id), limitMs);
}

export async function pollUntil(test: () => boolean, limitMs: number): Promise<boolean> {
  const deadline = performance.now() + limitMs;
  while (!test()) {
    if (performance.now() > deadline) return false;
    await sleep(pollMs);
  }
  return true;
}

/**
 * Sends a signal, and returns false if nothing received it. A negative pid means a group, or on
 * Windows its leader.
 */
export function signal(pid: number, name: NodeJS.Signals | 0): boolean {
  // To the system, 0 means the caller's own group, and -1 means every process that it may signal.
  if (pid === 0 || pid === -1) return false;
  try {
    return process.kill(onWindows() ? Math.abs(pid) : pid, name);
  } catch {
    return false;
  }
}

/** Returns the fields of Linux's `stat` after the command's name, which may contain spaces. */
export function statFields(pid: number): string[] {
  const stat = readFileSync(`/proc/${pid}/stat`, "latin1");
  return stat.slice(stat.lastIndexOf(")") + 2).split(" ");
}

/** Returns these columns of `ps` with no heading, or "" if `ps` cannot be run. */
export function runPs(columns: string[], ...which: string[]): string {
  if (onWindows()) return "";
  // Give each column its own `-o`, because POSIX lets everything after an `=` be read as the
  // heading.
  const args = [...columns.flatMap((column) => ["-o", `${column}=`]), ...which];
  const env = { LC_ALL: "C", TZ: "UTC" };
  return spawnSync("/bin/ps", args, { encoding: "utf8", env }).stdout ?? "";
}

function startOf(pid: number): string | undefined {
  try {
    if (process.platform === "linux") return linuxStart(pid);
    process.kill(pid, 0);
    if (onWindows()) return windowsStart(pid);
    return /^\s*[^Z\s]\S*\s+(.+)/.exec(runPs(["stat", "lstart"], "-p", String(pid)))?.[1]?.trim();
  } catch {
    recentStarts.delete(pid);
    return undefined;
  }
}

/** PowerShell is slow, so a pid seen within `recentMs` is assumed to be the same process. */
const recentStarts = new Map<number, { start: string; seenAt: number }>();
const recentMs = 2000;

function windowsStart(pid: number): string | undefined {
  for (const [each, { seenAt }] of recentStarts)
    if (performance.now() - seenAt > recentMs) recentStarts.delete(each);
  const script = `(Get-Process -Id ${pid}).StartTime.ToFileTimeUtc()`;
  const ask = (): string =>
    spawnSync("powershell.exe", ["-NoProfile", "-NonInteractive", "-Command", script], {
      encoding: "utf8",
      windowsHide: true,
    }).stdout.trim();
  const start = recentStarts.get(pid)?.start ?? ask();
  if (start) recentStarts.set(pid, { start, seenAt: performance.now() });
  return start || undefined;
}

function linuxStart(pid: number): string | undefined {
  const fields = statFields(pid);
  if (fields[0] === "Z" || fields[0] === "X") return undefined;
  const boot = readFileSync("/proc/sys/kernel/random/boot_id", "latin1").trim();
  return `${boot} ${fields[19]}`;
}
