// Counts how many of the planted faults are found with each seed, and runs the same tools on the sound
// examples, which must never fail. Each trial has a process of its own.
import { execFile } from "node:child_process";
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs, promisify } from "node:util";
import { type PlantedFault, plantedFaults } from "./faults.ts";
import type { Trial } from "./finders.ts";

const { values } = parseArgs({
  options: {
    seeds: { type: "string", default: "10" },
    only: { type: "string", default: "" },
    jobs: { type: "string", default: "3" },
    verbose: { type: "boolean" },
  },
});
const root = fileURLToPath(new URL("../..", import.meta.url));
const seeds = Array.from({ length: Number(values.seeds) }, (_, i) => i + 1);

const sound = (finder: PlantedFault["finder"], file: string): PlantedFault => ({
  name: `sound: ${file}`,
  finder,
  file,
  edits: [],
});
const plugins = "rollout/fleet drills/shop invoices/books starter/notes refund/shop planner/atlas";
const soundExamples = [
  ...plugins.split(" ").map((plugin) => sound("check", `${plugin}.ts`)),
  ...plugins.split(" ").map((plugin) => sound("property", `${dirname(plugin)}/logos.json`)),
  ...["rollout", "drills", "invoices"].map((example) => sound("drill", `${example}/logos.json`)),
];

async function runTrial(
  { finder, file, edits, name }: PlantedFault,
  seed: number,
): Promise<string> {
  const scratch = mkdtempSync(join(tmpdir(), "logos-planted-"));
  const folder = join(scratch, "example");
  const trial: Trial = {
    finder,
    example: dirname(file),
    folder,
    file: join(folder, basename(file)),
    seed,
  };
  try {
    cpSync(join(root, "examples", trial.example), folder, { recursive: true });
    for (const [from, to] of edits) {
      const text = readFileSync(trial.file, "utf8");
      if (!text.includes(from)) throw new Error(`"${name}" no longer fits ${file}.`);
      writeFileSync(
        trial.file,
        text.replace(from, () => to),
      );
    }
    const args = [
      join(root, "node_modules/jiti/lib/jiti-cli.mjs"),
      join(root, "bench/planted/trial.ts"),
      JSON.stringify(trial),
    ];
    const env = { ...process.env, TMPDIR: scratch };
    return (await promisify(execFile)(process.execPath, args, { env })).stdout.trim();
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}

const chosen = [...plantedFaults, ...soundExamples].filter(({ finder, name }) =>
  new RegExp(values.only).test(`${finder} ${name}`),
);
// The usual drill has no seed, so it is run once, and counts for every seed.
const trials = chosen.flatMap((fault) =>
  (fault.finder === "drill" ? [seeds] : seeds.map((seed) => [seed])).map((own) => ({ fault, own })),
);
const failedWith = new Map(chosen.map((fault) => [fault, new Set<number>()]));
const runTrials = async (): Promise<void> => {
  for (let next = trials.shift(); next; next = trials.shift()) {
    const { fault, own } = next;
    const startedAt = performance.now();
    const failure = await runTrial(fault, own[0] as number);
    const seconds = Math.round((performance.now() - startedAt) / 1000);
    if (failure) for (const seed of own) failedWith.get(fault)?.add(seed);
    if (values.verbose || (failure && fault.edits.length === 0))
      console.error(
        `${fault.finder}, ${fault.name}, seed ${own[0]}, ${seconds} s: ${failure.slice(0, 700) || "passed"}`,
      );
  }
};
await Promise.all(Array.from({ length: Number(values.jobs) }, runTrials));

for (const [{ finder, name }, failed] of failedWith)
  console.log(`${String(failed.size).padStart(2)} of ${seeds.length}  ${finder.padEnd(9)}${name}`);
const countWith = (seed: number, isPlanted: boolean): number =>
  chosen.filter((fault) => fault.edits.length > 0 === isPlanted && failedWith.get(fault)?.has(seed))
    .length;
console.log(`\nFound, with each seed: ${seeds.map((seed) => countWith(seed, true)).join(", ")}`);
console.log(
  `Sound examples that failed: ${seeds.map((seed) => countWith(seed, false)).join(", ")}`,
);
if (seeds.some((seed) => countWith(seed, false) > 0)) process.exitCode = 1;
