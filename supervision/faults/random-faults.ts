// Draws the faults of `logos drill --random` from a seed, for `planDrill`. `FaultSchedule` decides
// at which failpoint each one falls.
import { createHash } from "node:crypto";
import { onWindows } from "../os/process-id.ts";
import type { Fault } from "./fault.ts";

/** A fault that is injected at whichever failpoint the work reaches after `after` hits in all. */
export type RandomFault = Pick<Fault, "action" | "targets" | "lagMs" | "overlaps"> & {
  after: number;
  /** The target to use instead of `tool`, at a failpoint that has no tool. */
  plugin: string;
};

interface DrawOptions {
  count: number;
  seed: number;
  sessions: number;
  plugins: string[];
  spares: boolean;
}

/** A round has eight failpoints, so on average each session makes half a round between faults. */
const longestGapPerSession = 8;
const longestLagMs = 20;
const chances = { freeze: 0.2, pair: 0.15, all: 0.04, lag: 0.5, overlap: 0.25 };

export function drawFaults({ count, seed, sessions, plugins, spares }: DrawOptions): RandomFault[] {
  const random = seededRandom(seed);
  const below = (limit: number): number => Math.floor(random() * limit);
  const pick = (from: string[]): string => from[below(from.length)] ?? "model";
  let after = 0;
  return Array.from({ length: count }, () => {
    const plugin = pick(plugins);
    const often = ["harness", "tool", "router", "model", "supervisor"];
    const weighted = [...often, ...often, "harness", plugin, "observer", spares ? "spare" : "tool"];
    const some = random() < chances.pair ? [pick(weighted), pick(weighted)] : [pick(weighted)];
    after += 1 + below(longestGapPerSession * sessions);
    return {
      action: random() < chances.freeze && !onWindows() ? "freeze" : "kill",
      targets: random() < chances.all ? ["all"] : [...new Set(some)],
      lagMs: random() < chances.lag ? below(longestLagMs) : undefined,
      overlaps: random() < chances.overlap,
      after,
      plugin,
    };
  });
}

/**
 * Returns a generator of numbers from 0 up to 1, which are the same for a seed on every machine.
 */
function seededRandom(seed: number): () => number {
  let drawn = 0;
  return () => createHash("sha256").update(`${seed} ${drawn++}`).digest().readUInt32BE() / 2 ** 32;
}
