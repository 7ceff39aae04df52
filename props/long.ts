// Searches far beyond the seeded run, from seeds that it has not used. The work is cut into batches,
// which run one on each core. A batch ends at its first failure, and the others go on.
import { randomInt } from "node:crypto";
import { availableParallelism } from "node:os";
import { Command } from "commander";
import { vitest } from "./support/vitest.ts";

const command = new Command("props:long")
  .argument("[count]", "schedules of session requests", Number, 100_000)
  .option("--schedules <n>", "for Theorem 1 in the simulation (default: count / 20)", Number)
  .option("--real <n>", "for Theorem 1 on real processes", Number, 10)
  .option("--others <n>", "for each other property", Number, 100)
  .option("--seed <n>", "default: a new one", Number, randomInt(1_000_000))
  .parse();
const [count] = command.processedArgs as [number];
const options = command.opts<{ schedules?: number; real: number; others: number; seed: number }>();
const { schedules = Math.ceil(count / 20), real, others, seed } = options;
if (![count, schedules, real, others, seed].every((n) => Number.isSafeInteger(n) && n >= 0))
  command.error("Each count, and the seed, must be a whole number from 0.");

type Batch = { what: string; args: string[]; runs: number; counted?: true };

const cores = availableParallelism();
/**
 * Batches are large, since each one's process spends its first seconds compiling the simulation.
 */
const largestBatch = 12_500;
const progressEvery = 500;
const begun = performance.now();
let played = 0;

function log(text: string): void {
  console.log(`${String(Math.round((performance.now() - begun) / 1000)).padStart(5)} s  ${text}`);
}

function batchesOf(property: string, total: number): Batch[] {
  const length = cores * Math.ceil(total / largestBatch / cores);
  const upTo = (i: number): number => Math.floor((total * i) / length);
  const args = ["--project", "props", `${property}.test`];
  return Array.from({ length }, (_, i) => {
    const runs = upTo(i + 1) - upTo(i);
    return { what: `${runs} schedules of ${property}`, args, runs, counted: true };
  });
}

async function search({ what, args, runs, counted }: Batch, from: number): Promise<void> {
  const env = { PROPS_RUNS: `${runs}`, PROPS_SEED: `${from}`, PROPS_PROGRESS: `${progressEvery}` };
  const onLine = (line: string): void => {
    if (!counted || !line.startsWith("progress ")) return;
    played += progressEvery;
    log(`${played} of ${count + schedules} schedules`);
  };
  const { ok, output } = await vitest(args, { env, onLine });
  log(`${ok ? "passed" : "FAILED"}: ${what}, from seed ${from}`);
  if (ok) return;
  console.log(output.replace(/^progress .*\n/gm, ""));
  process.exitCode = 1;
}

const rest = ["--project", "props", "--exclude", "props/*/{theorem-1,sessions}.test.ts"];
const batches: Batch[] = [
  ...batchesOf("sessions", count),
  ...batchesOf("theorem-1", schedules),
  { what: `${real} schedules on real processes`, args: ["theorem-1-processes"], runs: real },
  { what: `${others} runs of each other property`, args: rest, runs: others },
];
// All cores share one iterator, so that each takes the next batch when it is free.
const queue = batches.filter(({ runs }) => runs > 0).entries();
await Promise.all(
  Array.from({ length: cores }, async () => {
    for (const [i, batch] of queue) await search(batch, seed + i);
  }),
);
log(process.exitCode ? "Some batches FAILED." : "Every batch passed.");
