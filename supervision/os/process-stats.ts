// Reads the state, CPU time and memory of processes, from /proc on Linux and from `ps` elsewhere.
// The watchdog and the process group functions use it.
import { readdirSync, readFileSync } from "node:fs";
import { runPs, statFields } from "./process-id.ts";

/** The state of a living process. `frozen` means stopped by a signal. */
export type ProcessStats = { pid: number; group: number; frozen: boolean; cpuMs: number };

const msPerLinuxTick = 10;

/** Returns undefined if the process is gone, and always on Windows. */
export function statsOf(pid: number): ProcessStats | undefined {
  if (process.platform !== "linux") return statsFromPs("-p", String(pid))[0];
  try {
    const fields = statFields(pid);
    if (fields[0] === "Z" || fields[0] === "X") return undefined;
    const cpuMs = (Number(fields[11]) + Number(fields[12])) * msPerLinuxTick;
    return { pid, group: Number(fields[2]), frozen: fields[0] === "T", cpuMs };
  } catch {
    return undefined;
  }
}

export function everyProcess(): ProcessStats[] {
  if (process.platform !== "linux") return statsFromPs("-A");
  return readdirSync("/proc").flatMap((name) => (/^\d+$/.test(name) && statsOf(+name)) || []);
}

export function residentMb(pid: number): number {
  if (process.platform !== "linux") return Number(runPs(["rss"], "-p", String(pid))) / 1024;
  return Number(/^VmRSS:\s*(\d+)/m.exec(procFile(pid, "status"))?.[1] ?? 0) / 1024;
}

/** Returns whether a process was started with this variable. Always false except on Linux. */
export function startedWith(pid: number, name: string, value: string): boolean {
  return procFile(pid, "environ").split("\0").includes(`${name}=${value}`);
}

function procFile(pid: number, name: string): string {
  try {
    return readFileSync(`/proc/${pid}/${name}`, "utf8");
  } catch {
    return "";
  }
}

function statsFromPs(...which: string[]): ProcessStats[] {
  return runPs(["pid", "pgid", "stat", "time"], ...which)
    .split("\n")
    .flatMap((line) => {
      const [pid, group, state = "Z", time = ""] = line.trim().split(/\s+/);
      if (state.startsWith("Z")) return [];
      const seconds = time.split(":").reduce((sum, part) => sum * 60 + Number(part), 0);
      const frozen = state.startsWith("T");
      return { pid: Number(pid), group: Number(group), frozen, cpuMs: seconds * 1000 };
    });
}
