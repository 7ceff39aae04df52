// Runs Logos and its peers in turn, and prints medians, their spread, and the ratios.
import { fork } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, writeFileSync } from "node:fs";
import { cpus } from "node:os";
import { basename, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { Command } from "commander";
import { chartOf } from "./suite/chart.ts";
import { jiti } from "./suite/jiti.ts";
import { cluster, type Measure, peers, scale } from "./suite/measures.ts";
import { type Figures, median } from "./suite/timing.ts";

interface Options {
  scale?: true;
  cluster?: true;
  only: string;
  repeats: number;
  chart?: string;
  profile?: string;
  json?: true;
}

const options = new Command("bench")
  .option("--scale", "measure how Logos grows with its work, in place of the targets")
  .option("--cluster", "measure a cluster beside one machine, in place of the targets")
  .option("--only <pattern>", "the measures whose titles match", "")
  .option("--repeats <n>", "how many times each contender runs", Number, 3)
  .option("--chart <file>", "write a chart of the targets, as SVG")
  .option(
    "--profile <folder>",
    "write a CPU profile of each of Logos's processes, which slows them",
  )
  .option("--json", "print JSON")
  .parse()
  .opts<Options>();

const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));
const partsOf = (figure: string): string[] => /^(\S+) (.*)/.exec(figure)?.slice(1) ?? [];

async function run(contender: string): Promise<Figures> {
  const args = [here("suite/contender.ts"), ...contender.split(".")];
  // Extra certificates slow every start of Node, and nothing here uses TLS.
  const env: NodeJS.ProcessEnv = { ...process.env, NODE_EXTRA_CA_CERTS: "" };
  const execArgv: string[] = [];
  if (options.profile && contender.startsWith("logos/")) {
    env.BENCH_PROFILES = resolve(options.profile, basename(contender));
    mkdirSync(env.BENCH_PROFILES, { recursive: true });
    execArgv.push("--require", here("suite/profile.cjs"));
  }
  const child = fork(jiti, args, { env, execArgv, stdio: ["ignore", 2, 2, "ipc"] });
  let figures: Figures | undefined;
  child.on("message", (message: Figures) => {
    figures = message;
  });
  await once(child, "close");
  if (!figures) throw new Error(`${contender} failed.`);
  return figures;
}

const measures = (options.scale ? scale : options.cluster ? cluster : peers).filter(({ title }) =>
  new RegExp(options.only, "i").test(title),
);
const contenders = new Set(
  measures.flatMap(({ ours, other }) => [ours, other].map((each) => partsOf(each)[0] ?? "")),
);
const runs = new Map<string, Figures[]>();
// Interleave the contenders, so that any drift in the machine's speed affects all alike.
for (let repeat = 1; repeat <= options.repeats; repeat += 1) {
  for (const contender of contenders) {
    console.error(`${repeat}/${options.repeats} ${contender}`);
    runs.set(contender, [...(runs.get(contender) ?? []), await run(contender)]);
  }
}

type Spread = { median: number; min: number; max: number };

function spreadOf(figure: string): Spread {
  const [contender = "", name = ""] = partsOf(figure);
  const values = runs.get(contender)?.map((figures) => figures[name] ?? Number.NaN) ?? [];
  return { median: median(values), min: Math.min(...values), max: Math.max(...values) };
}

const results = measures.map((measure: Measure) => {
  const { atMost, atLeast } = measure;
  const [ours, other] = [spreadOf(measure.ours), spreadOf(measure.other)];
  const ratio = ours.median / other.median;
  const met =
    atMost === undefined ? (atLeast === undefined ? undefined : ratio >= atLeast) : ratio <= atMost;
  return { ...measure, ours, other, ratio, met };
});
const machine = `${cpus().length} cores of ${cpus()[0]?.model}, Node ${process.version}`;

if (options.chart) {
  const bars = results.filter(({ met }) => met !== undefined);
  writeFileSync(
    options.chart,
    chartOf(bars.map((bar) => ({ ...bar, title: `${bar.title}, beside ${bar.beside}` }))),
  );
}
if (options.json)
  console.log(JSON.stringify({ machine, repeats: options.repeats, model: "scripted", results }));
else {
  const number = (value: number): string =>
    value.toLocaleString("en", { maximumSignificantDigits: 3 });
  const show = ({ median, min, max }: Spread, unit: string): string =>
    `${number(median)} ${unit}`.trim() + (min === max ? "" : ` (${number(min)}–${number(max)})`);
  console.log(
    `${machine}. The model is scripted.\n\n| Measure | Logos | Beside | | Ratio | Target |\n|---|---|---|---|---|---|`,
  );
  for (const { title, unit, ours, beside, other, ratio, atMost, atLeast, met } of results) {
    const target =
      met === undefined
        ? ""
        : `${atMost ? `≤ ${atMost}` : `≥ ${atLeast}`}: ${met ? "met" : "missed"}`;
    console.log(
      `| ${[title, show(ours, unit), beside, show(other, unit), number(ratio), target].join(" | ")} |`,
    );
  }
}
