// Searches far beyond the seeded run, from seeds that it has not used.
import { randomInt } from "node:crypto";
import { Command } from "commander";
import { vitest } from "./vitest.ts";

const { schedules, real, others, seed } = new Command("props:long")
  .option("--schedules <n>", "for Theorem 1 in the simulation", Number, 100_000)
  .option("--real <n>", "for Theorem 1 on real processes", Number, 25)
  .option("--others <n>", "for each other property", Number, 200)
  .option("--seed <n>", "default: a new one", Number, randomInt(1_000_000))
  .parse()
  .opts<Record<"schedules" | "real" | "others" | "seed", number>>();

const batch = 10_000;
const begun = performance.now();

function search(what: string, args: string[], runs: number, from: number): void {
  if (runs === 0) return;
  const { ok, output } = vitest(args, { PROPS_RUNS: String(runs), PROPS_SEED: String(from) });
  const seconds = Math.round((performance.now() - begun) / 1000);
  console.log(`${ok ? "passed" : "FAILED"}  ${what}, from seed ${from}, after ${seconds} s`);
  if (ok) return;
  console.log(output);
  process.exitCode = 1;
}

// Each batch is shared between two seeds, one on each core.
for (let done = 0; done < schedules; done += batch) {
  const count = Math.min(batch, schedules - done);
  const what = `Theorem 1, schedules ${done + 1} to ${done + count}`;
  search(what, ["props/theorem-1.test"], Math.ceil(count / 2), seed + (2 * done) / batch);
}
search(`Theorem 1, ${real} schedules on real processes`, ["props/theorem-1-processes"], real, seed);
search(
  `${others} runs of each other property`,
  ["props/", "--exclude", "props/theorem-1*"],
  others,
  seed,
);
