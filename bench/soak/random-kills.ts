// How the soaks choose and kill a process of a system that they started.
import { createHash } from "node:crypto";
import type { Home } from "../../supervision/local/home.ts";
import { isAlive } from "../../supervision/os/process-id.ts";

/** Returns a whole number from 0 up to, but not including, `limit`. */
export type Draw = (limit: number) => number;

export function seededDraws(seed: number): Draw {
  let drawn = 0;
  return (limit) =>
    createHash("sha256").update(`${seed} ${drawn++}`).digest().readUInt32BE() % limit;
}

/** Gives each target once in a random order, and then again, so that none exceeds its restart intensity. */
export function inRandomRounds(targets: string[], below: Draw): () => string {
  const left: string[] = [];
  return () => {
    if (left.length === 0) left.push(...targets);
    return left.splice(below(left.length), 1)[0] ?? "";
  };
}

/** Kills one process of this kind, and returns false if the home has none just now. */
export function killIn(home: Home, target: string, below: Draw): boolean {
  const { supervisor, children = [] } = home.record() ?? {};
  // A cluster's leader is a child with the id "supervisor".
  const name = target === "leader" ? "supervisor" : target;
  const named = children.filter(({ tasks }) => tasks.some(({ id }) => id.includes(name)));
  const alive = (target === "supervisor" && supervisor ? [supervisor] : named).filter(isAlive);
  const chosen = alive[below(alive.length)];
  try {
    return !!chosen && process.kill(chosen.pid, "SIGKILL");
  } catch {
    // The process has ended since it was chosen.
    return false;
  }
}
