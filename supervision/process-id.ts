import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { LogosError } from "../protocol/errors.ts";

/** A pid is reused, so a process is known by its pid and its start together. */
export type ProcessId = { pid: number; start: string };

/** Between TERM and KILL. */
export const stopGraceMs = 5000;
/** Sessions, providers, the observer and the router each have their grace in turn. */
export const systemStopMs = 4 * stopGraceMs;

const pollMs = 5;

/** Undefined if no living process has this pid. A zombie is not living. */
export function identify(pid: number): ProcessId | undefined {
  const start = Number.isInteger(pid) && pid > 1 ? startOf(pid) : undefined;
  return start === undefined ? undefined : { pid, start };
}

export function isAlive({ pid, start }: ProcessId): boolean {
  return identify(pid)?.start === start;
}

/** For a process that is not our child, and so sends no event. False if it outlasts the limit. */
export async function exited(id: ProcessId, limitMs: number): Promise<boolean> {
  const deadline = performance.now() + limitMs;
  while (isAlive(id)) {
    if (performance.now() > deadline) return false;
    await sleep(pollMs);
  }
  return true;
}

/** Gives a process time to end by itself, then kills it and confirms that it is gone. */
export async function endWithin(id: ProcessId, limitMs: number): Promise<void> {
  if (await exited(id, limitMs)) return;
  signalGroup(id.pid, "SIGKILL");
  if (await exited(id, stopGraceMs)) return;
  throw new LogosError("internal", `Process ${id.pid} was killed, and has not ended.`);
}

/** Signals a process that leads its own group, and everything that it started. */
export function signalGroup(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(process.platform === "win32" ? pid : -pid, signal);
  } catch {
    // The group is already empty.
  }
}

function startOf(pid: number): string | undefined {
  try {
    if (process.platform === "linux") return linuxStart(pid);
    process.kill(pid, 0);
    if (process.platform === "win32") return "";
    const options = { encoding: "utf8", env: { LC_ALL: "C", TZ: "UTC" } } as const;
    const { stdout } = spawnSync("/bin/ps", ["-o", "stat=,lstart=", "-p", String(pid)], options);
    return /^\s*[^Z\s]\S*\s+(.+)/.exec(stdout)?.[1]?.trim();
  } catch {
    return undefined;
  }
}

function linuxStart(pid: number): string | undefined {
  const stat = readFileSync(`/proc/${pid}/stat`, "latin1");
  // The command's name comes before these fields, and may itself hold spaces and brackets.
  const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
  if (fields[0] === "Z" || fields[0] === "X") return undefined;
  const boot = readFileSync("/proc/sys/kernel/random/boot_id", "latin1").trim();
  return `${boot} ${fields[19]}`;
}
