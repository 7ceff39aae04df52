import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

/** A pid is reused, so a process is known by its pid and its start together. */
export type ProcessId = { pid: number; start: string };

const pollMs = 5;

/** It has no process groups and no `ps`, cannot freeze a process, and kills one at any signal. */
export function onWindows(): boolean {
  return process.platform === "win32";
}

/** Undefined if no living process has this pid. A zombie is not living. */
export function identify(pid: number): ProcessId | undefined {
  const start = Number.isInteger(pid) && pid > 1 ? startOf(pid) : undefined;
  return start === undefined ? undefined : { pid, start };
}

export function isAlive({ pid, start }: ProcessId): boolean {
  return identify(pid)?.start === start;
}

/** For a process that is not our child, and so sends no event. False if it outlasts the limit. */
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

/** A negative pid is a group, or on Windows its leader. False if there was nobody to signal. */
export function signal(pid: number, name: NodeJS.Signals | 0): boolean {
  try {
    return process.kill(onWindows() ? Math.abs(pid) : pid, name);
  } catch {
    return false;
  }
}

/** The fields of Linux's `stat` after the command's name, which may hold spaces and brackets. */
export function statFields(pid: number): string[] {
  const stat = readFileSync(`/proc/${pid}/stat`, "latin1");
  return stat.slice(stat.lastIndexOf(")") + 2).split(" ");
}

/** These columns, with no heading. Empty if `ps` cannot be run. */
export function runPs(columns: string[], ...which: string[]): string {
  if (onWindows()) return "";
  // One each, since POSIX lets all that follows an `=` be taken for the heading.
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
    lately.delete(pid);
    return undefined;
  }
}

/** PowerShell is slow to ask, so a pid that was seen alive a moment ago is taken to be the same. */
const lately = new Map<number, { start: string; seenAt: number }>();
const latelyMs = 2000;

function windowsStart(pid: number): string | undefined {
  for (const [each, { seenAt }] of lately)
    if (performance.now() - seenAt > latelyMs) lately.delete(each);
  const question = `(Get-Process -Id ${pid}).StartTime.ToFileTimeUtc()`;
  const ask = (): string =>
    spawnSync("powershell.exe", ["-NoProfile", "-NonInteractive", "-Command", question], {
      encoding: "utf8",
      windowsHide: true,
    }).stdout.trim();
  const start = lately.get(pid)?.start ?? ask();
  if (start) lately.set(pid, { start, seenAt: performance.now() });
  return start || undefined;
}

function linuxStart(pid: number): string | undefined {
  const fields = statFields(pid);
  if (fields[0] === "Z" || fields[0] === "X") return undefined;
  const boot = readFileSync("/proc/sys/kernel/random/boot_id", "latin1").trim();
  return `${boot} ${fields[19]}`;
}
