// Runs Logos and its peers in turn, and prints medians, their spread, and the ratios.
import { fork } from "node:child_process";
import { once } from "node:events";
import { chmodSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { cpus, tmpdir } from "node:os";
import { basename, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { Command } from "commander";
import { chartOf } from "./suite/chart.ts";
import { jiti } from "./suite/jiti.ts";
import { type Measure, runOnce, suites } from "./suite/measures.ts";
import { baseline, type ContenderOptions, options as defaults } from "./suite/options.ts";
import { processTree } from "./suite/processes.ts";
import { contenderOf, resultOf, tableOf } from "./suite/results.ts";
import type { Figures } from "./suite/timing.ts";

interface Options extends ContenderOptions {
  scale?: true;
  cluster?: true;
  only?: string;
  alone?: true;
  repeats?: number;
  chart?: string;
  profile?: string;
  json?: true;
}

const options = new Command("bench")
  .option("--scale", "measure how Logos grows with its work, in place of the peers")
  .option("--cluster", "measure a cluster beside one machine, in place of the peers")
  .option("--only <pattern>", "the measures whose titles match, from any of the three suites")
  .option("--alone", "run Logos and no peer")
  .option("--repeats <n>", "how often each contender runs (default: 3, or 1 if it is slow)", Number)
  .option("--seconds <n>", "how long a load is warmed up, and then timed", Number, defaults.seconds)
  .option("--config <json>", "keys to add to Logos's config", (text) => JSON.parse(text))
  .option("--chart <file>", "write a chart of the targets, as SVG")
  .option("--profile <folder>", "write a CPU profile of each of Logos's processes")
  .option("--json", "print JSON")
  .parse()
  .opts<Options>();

const contenderLimitMs = 480_000;

const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

// Nothing is deleted until the end, since ext4 is slow to create files just after it has deleted many.
const root = mkdtempSync(join(tmpdir(), "logos-bench-"));
// Postgres may run as another user.
chmodSync(root, 0o755);

/** Runs a contender. `baseline/` names the contenders of `logos/`, run in the earlier release. */
async function run(contender: string): Promise<Figures | undefined> {
  const isBaseline = contender.startsWith("baseline/");
  const { seconds, config } = options;
  const env: NodeJS.ProcessEnv = {
    ...process.env,
    // Extra certificates slow every start of Node, and nothing here uses TLS.
    NODE_EXTRA_CA_CERTS: "",
    BENCH_OPTIONS: JSON.stringify({ seconds, config, isBaseline } satisfies ContenderOptions),
  };
  const execArgv: string[] = [];
  if (options.profile && contender.startsWith("logos/")) {
    env.BENCH_PROFILES = resolve(options.profile, basename(contender));
    mkdirSync(env.BENCH_PROFILES, { recursive: true });
    execArgv.push("--require", here("suite/profile.cjs"));
  }
  const names = contender.replace("baseline/", "logos/").split(".");
  const args = [here("suite/contender.ts"), mkdtempSync(join(root, "run-")), ...names];
  const child = fork(jiti, args, { env, execArgv, stdio: ["ignore", 2, 2, "ipc"] });
  let figures: Figures | undefined;
  child.on("message", (message: Figures) => {
    figures = message;
  });
  const endHung = (): void => {
    for (const pid of processTree(child.pid ?? Number.NaN)) process.kill(pid, "SIGKILL");
  };
  const limit = setTimeout(endHung, contenderLimitMs);
  await once(child, "close");
  clearTimeout(limit);
  return figures;
}

/** Returns a measure of the small case beside the earlier release, for a measure that needs one. */
function besideBaseline({ title, unit, beside, hasOwnBaseline }: Measure): Measure[] {
  if (!baseline || !hasOwnBaseline) return [];
  return Object.entries(beside).map(([label, figure]) => ({
    title: `${title}: its baseline, "${label}"`,
    unit,
    ours: figure,
    beside: { "The earlier release": figure.replace("logos/", "baseline/") },
    target: unit === "/s" ? "≥ 1" : "≤ 1",
  }));
}

function chosenMeasures(): Measure[] {
  const { scale, cluster, only } = options;
  const chosen = [...(scale ? suites.scale : []), ...(cluster ? suites.cluster : [])];
  if (chosen.length === 0) chosen.push(...(only ? Object.values(suites).flat() : suites.peers));
  const matching = chosen.filter(({ title }) => new RegExp(only ?? "", "i").test(title));
  return [...matching, ...matching.flatMap(besideBaseline)];
}

const measures = chosenMeasures();
const contenders = new Set(
  measures
    .flatMap(({ ours, beside }) => [ours, ...Object.values(beside)])
    .map(contenderOf)
    .filter((contender) => !(options.alone && contender.startsWith("peers/"))),
);
const { repeats = 3 } = options;
const runs = new Map<string, Figures[]>();
// Interleave the contenders, so that any drift in the machine's speed affects all alike.
for (let repeat = 1; repeat <= repeats; repeat += 1) {
  for (const contender of contenders) {
    if (repeat > 1 && !options.repeats && runOnce.some((slow) => slow.test(contender))) continue;
    console.error(`${repeat}/${repeats} ${contender}, at ${process.uptime().toFixed()} s`);
    const figures = await run(contender);
    if (figures) runs.set(contender, [...(runs.get(contender) ?? []), figures]);
    else {
      console.error(`${contender} failed.`);
      process.exitCode = 1;
    }
  }
}

rmSync(root, { recursive: true, force: true });

const results = measures.map((measure) => resultOf(measure, runs));
const machine = `${cpus().length} cores of ${cpus()[0]?.model}, Node ${process.version}`;

if (options.chart) writeFileSync(options.chart, chartOf(results));
if (options.json) console.log(JSON.stringify({ machine, repeats, model: "scripted", results }));
else console.log(`${machine}. The model is scripted.\n\n${tableOf(results)}`);
