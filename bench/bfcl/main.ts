// Injects the paper's fault into every conversation: a SIGKILL of the tool during the second turn's
// first call.
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { Command, Option } from "commander";
import { readLines, readTasks, widenedNote } from "./data.ts";
import { startKiller } from "./killer.ts";
import { type Contender, figures, score } from "./score.ts";

const watched = async (file: string): Promise<{ play: Contender }> => ({
  play: (await import("../peers/bfcl/watchdog.ts")).watched(file),
});
const contenders: Record<string, () => Promise<{ play: Contender }>> = {
  logos: () => import("./logos.ts"),
  langgraph: () => watched("langgraph-app.ts"),
  mcp: () => import("../peers/bfcl/mcp-host.ts"),
  cordis: () => watched("cordis-app.ts"),
};

const shared = fileURLToPath(new URL("../../../shared/bfcl", import.meta.url));
const options = new Command("bench:bfcl")
  .option("--data <folder>", "holds trace.jsonl and tools/", shared)
  .addOption(new Option("--only <name>", "run one contender").choices(Object.keys(contenders)))
  .option("--json", "print the figures as JSON")
  .parse()
  .opts<{ data: string; only?: string; json?: boolean }>();

const data = resolve(options.data);
if (!existsSync(join(data, "trace.jsonl"))) {
  console.error(`There is no trace.jsonl in ${data}. Name the data's folder with --data.`);
  process.exit(2);
}
const tasks = readTasks(data);
const turns = tasks.flatMap((task) => task.turns).length;
const faultsDue = tasks.filter((task) => task.turns[1]?.calls.length).length;
console.error("The model is scripted, and the tools are stand-ins. Processes and kills are real.");
console.error(widenedNote);

const results: Record<string, Record<string, number>> = {};
for (const [name, load] of Object.entries(contenders)) {
  if (name !== (options.only ?? name)) continue;
  const folder = mkdtempSync(join(tmpdir(), "logos-bfcl-"));
  const killer = await startKiller();
  const setup = { data, killerPort: killer.port, runsFile: join(folder, "runs.jsonl") };
  const begun = performance.now();
  const evidence = await (await load()).play(tasks, setup, folder).finally(killer.close);
  console.error(`${name} took ${Math.round((performance.now() - begun) / 1000)} s.`);

  const runs = readLines<string>(setup.runsFile);
  const scores = evidence.flatMap((each, i) => {
    const task = tasks[i];
    return task ? score(task, each, runs.filter((id) => id === task.id).length) : [];
  });
  const totals = figures.map((key) => [key, scores.reduce((sum, each) => sum + each[key], 0)]);
  const result = { sessions: tasks.length, turns, faults: killer.killed.size };
  results[name] = { ...result, ...Object.fromEntries(totals) };

  const whole = scores.every((s) => s.survived && s.wasted + s.lost + s.repeated === 0);
  const kept = name !== "logos" || (whole && results[name]?.delivered === turns);
  if (kept && result.faults === faultsDue) rmSync(folder, { recursive: true });
  else {
    console.error(`The run of ${name} falls short. What it left is in ${folder}.`);
    process.exitCode = 1;
  }
}
if (options.json) console.log(JSON.stringify(results));
else console.table(results);
