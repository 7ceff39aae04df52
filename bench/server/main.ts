// Measures `logos serve`: `npm run bench:server`. It prints the table of docs/reference/performance.md.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Command, Option } from "commander";
import type { Measure, Target } from "../suite/measures.ts";
import { contenderOf, resultOf, tableOf } from "../suite/results.ts";
import type { Figures } from "../suite/timing.ts";
import { firstToken } from "./first-token.ts";
import { streams } from "./streams.ts";
import { turns } from "./turns.ts";

const parts = { turns, token: firstToken, streams };

const { only, repeats } = new Command("bench:server")
  .addOption(new Option("--only <part>", "runs one part").choices(Object.keys(parts)))
  .option("--repeats <n>", "how often each is measured", Number, 3)
  .parse()
  .opts<{ only?: string; repeats: number }>();

function row(title: string, unit: string, ours: string, beside = {}, target?: Target): Measure {
  return { title, unit, ours, beside, target };
}

const routes = {
  events: "the events route",
  useChat: "`useChat`",
  completions: "Chat Completions",
};

// biome-ignore format: One measure to a line reads as a table.
const measures = [
  row("Turns a second, each in a new session", "/s", "turns http new", { "The API": "turns api new" }, "≥ 0.8"),
  row("The same", "/s", "turns http new", { "The API, with `createSession`": "turns owned new" }),
  row("CPU for each of those turns", "ms", "turns http new cpu", { "The API": "turns api new cpu" }),
  row("Turns a second, in existing sessions", "/s", "turns http existing", { "The API": "turns api existing" }, "≥ 0.8"),
  row("The same", "/s", "turns http existing", { "The API, with `createSession`": "turns owned existing" }),
  row("CPU for each of those turns", "ms", "turns http existing cpu", { "The API": "turns api existing cpu" }),
  ...Object.entries(routes).flatMap(([name, title]) => [
    row(`First token, by ${title}`, "ms", `token ${name}`, { "A bare proxy": "token proxy" }),
    row("Its 95th percentile", "ms", `token ${name} p95`, { "A bare proxy": "token proxy p95" }),
    row("What Logos adds to the median", "ms", `token ${name} added`, {}, "≤ 10"),
  ]),
  row("Server's memory for each of 1,000 idle streams", "KB", "streams eachKb", {}, "≤ 100"),
  row("Harnesses alive meanwhile", "", "streams harnesses", {}, "≤ 0"),
  row("Server's CPU meanwhile", "% of a core", "streams percent"),
];

const runs = new Map<string, Figures[]>();
for (const [name, run] of Object.entries(parts).filter(([name]) => name === (only ?? name))) {
  const folder = mkdtempSync(join(tmpdir(), "logos-bench-"));
  try {
    runs.set(name, await run(folder, repeats));
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
const measured = measures.filter(({ ours }) => runs.has(contenderOf(ours)));
console.log(tableOf(measured.map((measure) => resultOf(measure, runs))));
