import type { Config, Logos } from "../../runtime/index.ts";
import type { PluginVersion } from "./component.ts";
import type { Step } from "./schedule.ts";

/** Where a schedule is played: on a simulated machine, or on the real one. */
export interface Environment {
  /** Starts a system on the environment's one home, with the scripted model. */
  start(config: Config): Promise<Logos>;
  /** Returns the file of a plugin that runs these components. */
  plugin(components: string[], version: PluginVersion): string;
  /** Returns the files that the plugins act on, read without Logos. */
  world(): [name: string, text: string][];
  /** Runs `work` under a step's faults, and returns the ids of the nodes that they killed. */
  runStep<T>(step: Step, work: () => Promise<T>): Promise<{ value: T; killed: string[] }>;
  wait(ms: number): Promise<void>;
}

/**
 * Estimates how many writes to the disk and to sockets a step makes, so that faults can be spread
 * over it.
 */
export function lengthOf({ change, turn, calls }: Step): number {
  const changing = { mount: 70, swap: 90, unmount: 70, undo: 45, rejoin: 220, rest: 60 };
  return (
    (change ? changing[change.type] : 0) +
    (turn ? 35 + 16 * turn.calls.length : 0) +
    5 * calls.length
  );
}

export const recoveryLength = 60;

/** A plugin's name also covers the process that reverses its mount. */
export function isTarget(id: string, target: string): boolean {
  return target === "all" || id.split(":")[0] === (target === "harness" ? "worker" : target);
}
