// What a contender's processes use, as Linux reports it in /proc. Logos and its peers are measured
// in the same way: a process, and every process beneath it.
import { readdirSync, readFileSync } from "node:fs";

/** The title of the stand-in model's process, whose work belongs to no contender. */
export const standInTitle = "stand-in model";

/** Returns "" if the process has ended. */
function read(pid: number, file: string): string {
  try {
    return readFileSync(`/proc/${pid}/${file}`, "utf8");
  } catch {
    return "";
  }
}

/** Returns the fields of `stat` that follow the program's name, which may hold spaces. */
const statOf = (pid: number): number[] =>
  read(pid, "stat")
    .replace(/^.*\) /s, "")
    .split(" ")
    .map(Number);

export const sum = (values: Iterable<number>): number => [...values].reduce((a, b) => a + b, 0);

/** Returns the id of `root`, and of every process beneath it. */
export function processTree(root = process.pid): number[] {
  const all = readdirSync("/proc").map(Number).filter(Number.isInteger);
  const parents = new Map(all.map((pid) => [pid, statOf(pid)[1]]));
  const tree = [root];
  for (const parent of tree) tree.push(...all.filter((pid) => parents.get(pid) === parent));
  return tree;
}

/** Returns resident memory. With `Pss`, the pages that processes share are divided among them. */
export function memoryMb(pid: number, kind: "Rss" | "Pss" = "Rss"): number {
  const [, kb = 0] = new RegExp(`^${kind}: +(\\d+)`, "m").exec(read(pid, "smaps_rollup")) ?? [];
  return Number(kb) / 1024;
}

export const treeMemoryMb = (): number => sum(processTree().map((pid) => memoryMb(pid, "Pss")));

function nameOf(pid: number): string {
  if (pid === process.pid) return "client";
  const [program = "", ...args] = read(pid, "cmdline").split("\0");
  if (args[1] === "serve") return "server";
  const script = program === process.execPath ? args.findLast(Boolean) : undefined;
  return (script ?? program).replace(/^logos |^\/.*\/|\.c?js$|:.*/g, "");
}

function threadsOf(pid: number): string[] {
  try {
    return readdirSync(`/proc/${pid}/task`);
  } catch {
    return [];
  }
}

/**
 * Returns the CPU time so far, by the name of the process. All threads count. The time of a process
 * that has ended is under "ended", to the nearest 10 ms.
 */
function cpuMsByName(pids: number[]): Map<string, number> {
  const used = new Map<string, number>();
  const add = (name: string, ms: number): unknown => used.set(name, (used.get(name) ?? 0) + ms);
  for (const pid of pids) {
    const ranNs = threadsOf(pid).map((id) => read(pid, `task/${id}/schedstat`).split(" ")[0]);
    add(nameOf(pid), sum(ranNs.map(Number)) / 1e6);
    add("ended", 10 * sum(statOf(pid).slice(13, 15)));
  }
  used.delete(standInTitle);
  return used;
}

/**
 * Starts to count the CPU time of the processes beneath `roots`. The returned function gives the
 * time for each of `count` units of work, and prints how the processes shared it.
 */
export function countCpu(roots = [process.pid]): (count: number, unit: string) => number {
  const now = (): Map<string, number> => cpuMsByName(roots.flatMap((root) => processTree(root)));
  const before = now();
  return (count, unit) => {
    const after = now();
    const shares = [...new Set([...before.keys(), ...after.keys()])]
      .map((name) => ({ name, ms: ((after.get(name) ?? 0) - (before.get(name) ?? 0)) / count }))
      .sort((a, b) => b.ms - a.ms);
    const total = sum(shares.map(({ ms }) => ms));
    const shown = shares.map(({ name, ms }) => `${name} ${ms.toFixed(2)}`).join(", ");
    console.error(`  ${total.toFixed(2)} ms of CPU for each ${unit}: ${shown}`);
    return total;
  };
}
