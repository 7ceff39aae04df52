import { createHash } from "node:crypto";
import { onWindows } from "../os/process-id.ts";
import type { Fault } from "./fault.ts";

/** A fault whose point is wherever the work has got to after `after` arrivals in all. */
export type RandomFault = Pick<Fault, "action" | "targets" | "lagMs" | "overlaps"> & {
  after: number;
  /** Struck in place of `tool` where the point has none. */
  plugin: string;
};

interface Draw {
  count: number;
  seed: number;
  sessions: number;
  plugins: string[];
  spares: boolean;
}

/** A round has eight points, so on average each session has made half of one between faults. */
const longestGapPerSession = 8;
const longestLagMs = 20;
const chances = { freeze: 0.2, pair: 0.15, all: 0.04, lag: 0.5, overlap: 0.25 };

export function drawFaults({ count, seed, sessions, plugins, spares }: Draw): RandomFault[] {
  const chance = sequenceOf(seed);
  const below = (limit: number): number => Math.floor(chance() * limit);
  const pick = (from: string[]): string => from[below(from.length)] ?? "model";
  let after = 0;
  return Array.from({ length: count }, () => {
    const plugin = pick(plugins);
    const often = ["harness", "tool", "router", "model", "supervisor"];
    const weighted = [...often, ...often, "harness", plugin, "observer", spares ? "spare" : "tool"];
    const some = chance() < chances.pair ? [pick(weighted), pick(weighted)] : [pick(weighted)];
    after += 1 + below(longestGapPerSession * sessions);
    return {
      action: chance() < chances.freeze && !onWindows() ? "freeze" : "kill",
      targets: chance() < chances.all ? ["all"] : [...new Set(some)],
      lagMs: chance() < chances.lag ? below(longestLagMs) : undefined,
      overlaps: chance() < chances.overlap,
      after,
      plugin,
    };
  });
}

/** Numbers from 0 up to 1, the same for a seed on every machine. */
function sequenceOf(seed: number): () => number {
  let drawn = 0;
  return () => createHash("sha256").update(`${seed} ${drawn++}`).digest().readUInt32BE() / 2 ** 32;
}
