// The options that reach a contender's process, through its environment.
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";
import type { Config } from "logos-harness";

export interface ContenderOptions {
  /** How long a load is timed, after as long again to warm up. */
  seconds: number;
  /** Keys that are added to every config of Logos. */
  config?: Config;
  /** Whether Logos runs from `baseline`, and not from `current`. */
  isBaseline?: boolean;
}

export const options: ContenderOptions = {
  seconds: 4,
  ...JSON.parse(process.env.BENCH_OPTIONS ?? "{}"),
};

export const current = fileURLToPath(new URL("../..", import.meta.url));

/**
 * A built checkout of an earlier release. Where Logos is compared with a small case of its own,
 * that case also runs in this release, so that no ratio is met by slowing the small case.
 */
export const baseline = process.env.BENCH_BASELINE && resolve(process.env.BENCH_BASELINE);
