// The paper's fault, on every conversation: SIGKILL of the tool during the second turn's first call.
import { spawnSync } from "node:child_process";
import { existsSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { Command } from "commander";
import { type Logos, start } from "logos-harness";
import { readLines, readTasks, type Task, toolSets, widenedNote } from "./data.ts";
import { startKiller } from "./killer.ts";
import { type Evidence, type Score, score } from "./score.ts";

const sessionsAtOnce = 4;
const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

const options = new Command("bench:bfcl")
  .option("--data <folder>", "holds trace.jsonl and tools/", here("../../../shared/bfcl"))
  .option("--json", "print the figures as JSON")
  .parse()
  .opts<{ data: string; json?: boolean }>();
const data = resolve(options.data);

/** Writes the project that a user would: a config, a file for each plugin, and the model's script. */
function writeProject(folder: string, killerPort: number): string {
  const write = (name: string, from: string, maker: string, ...args: unknown[]): string => {
    const call = `${maker}(...${JSON.stringify(args)})`;
    const source = `import { ${maker} } from ${JSON.stringify(here(from))};\nexport default ${call};\n`;
    writeFileSync(join(folder, name), source);
    return name;
  };
  const plugins = toolSets(data).map((set) => [
    set,
    write(`${set}.ts`, "stand-in.ts", "standIn", data, set, killerPort),
  ]);
  const model = {
    provider: "scripted",
    script: write("model.ts", "script.ts", "groundTruth", data),
  };
  const config = join(folder, "logos.json");
  writeFileSync(config, JSON.stringify({ model, plugins: Object.fromEntries(plugins) }));
  return config;
}

async function converse(logos: Logos, tasks: Task[], faults: () => number): Promise<void> {
  // The set is sorted by back end. In its own order, one plugin would take fifty kills in a row.
  const share = Math.ceil(tasks.length / sessionsAtOnce);
  let done = 0;
  const work = async (own: Task[]): Promise<void> => {
    for (const { id, turns } of own) {
      const session = logos.session(id);
      try {
        for (const { user } of turns) await session.prompt(user);
      } catch (error) {
        console.error(`${id}: ${error}`);
      }
      done += 1;
      if (done % 10 === 0)
        console.error(`${done}/${tasks.length} conversations, ${faults()} kills`);
    }
  };
  await Promise.all(
    Array.from({ length: sessionsAtOnce }, (_, i) => work(tasks.slice(i * share, (i + 1) * share))),
  );
}

/** From a system started afresh, so that only what is on disk can be counted. */
async function scoreAll(config: string, folder: string, tasks: Task[]): Promise<Score> {
  const total: Score = { survived: 0, wasted: 0, lost: 0, repeated: 0 };
  const logos = await start(config);
  try {
    for (const task of tasks) {
      const mirror = join(folder, ".logos", "sessions", `${task.id}.jsonl`);
      const entries: Evidence["entries"] = existsSync(mirror) ? readLines(mirror) : [];
      const states = toolSets(data).map((set) =>
        logos.call<string[]>(`applied_${set}`, {}, { session: task.id }),
      );
      const own = score(task, { entries, applied: (await Promise.all(states)).flat() });
      for (const key of Object.keys(total) as (keyof Score)[]) total[key] += own[key];
    }
  } finally {
    await logos.close();
  }
  return total;
}

function countVerified(config: string): number {
  const args = [here("../../dist/programs/logos.cjs"), "verify", "--json", "--config", config];
  const { stdout } = spawnSync(process.execPath, args, { encoding: "utf8" });
  const verdicts: { kind: string; ok: boolean; mirrorRebuilt?: boolean }[] = JSON.parse(stdout);
  return verdicts.filter((v) => v.kind === "session" && v.ok && !v.mirrorRebuilt).length;
}

if (!existsSync(join(data, "trace.jsonl"))) {
  console.error(`There is no trace.jsonl in ${data}. Name the data's folder with --data.`);
  process.exit(2);
}
const tasks = readTasks(data);
const folder = mkdtempSync(join(tmpdir(), "logos-bfcl-"));
const begun = performance.now();
console.error("The model is scripted, and the tools are stand-ins. Processes and kills are real.");
console.error(widenedNote);

const killer = await startKiller();
const config = writeProject(folder, killer.port);
const logos = await start(config);
await converse(logos, tasks, () => killer.struck.size);
await logos.close();
killer.close();

const { survived, wasted, lost, repeated } = await scoreAll(config, folder, tasks);
const [sessions, faults, verified] = [tasks.length, killer.struck.size, countVerified(config)];
const figures = { sessions, survived, faults, wasted, lost, repeated, verified };
console.error(`Took ${Math.round((performance.now() - begun) / 1000)} s.`);
if (options.json) console.log(JSON.stringify(figures));
else for (const [name, n] of Object.entries(figures)) console.log(`${name.padEnd(9)} ${n}`);

const faultsDue = tasks.filter(({ turns }) => turns[1]?.calls.length).length;
const whole = survived === sessions && verified === sessions && wasted + lost + repeated === 0;
if (whole && faults === faultsDue) {
  rmSync(folder, { recursive: true });
} else {
  console.error(`That falls short. The transcripts are in ${folder}.`);
  process.exitCode = 1;
}
