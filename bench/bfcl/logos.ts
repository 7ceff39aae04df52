import { spawnSync } from "node:child_process";
import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { type Logos, start } from "logos-harness";
import { assertValid } from "../suite/timing.ts";
import type { BenchSetup } from "./back-end.ts";
import { readLines, type Task, toolSets } from "./data.ts";
import type { Contender, Evidence, LoggedEvent } from "./score.ts";

const sessionsAtOnce = 4;
const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

export const play: Contender = async (tasks, setup, folder) => {
  const config = writeProject(folder, setup);
  await withLogos(config, (logos) => converse(logos, tasks));
  // Read the evidence from a new system, so that only what is on disk is counted.
  const evidence = await withLogos(config, async (logos) => {
    const all: Evidence[] = [];
    for (const { id } of tasks) {
      const mirror = join(folder, ".logos", "sessions", `${id}.jsonl`);
      const entries = existsSync(mirror) ? readLines<LoggedEvent>(mirror) : [];
      const states = toolSets(setup.data).map((set) =>
        logos.call<string[]>(`applied_${set}`, {}, { session: id }),
      );
      const remembered = entries.filter(({ type }) => type === "turn.end").length;
      all.push({ entries, remembered, applied: (await Promise.all(states)).flat() });
    }
    return all;
  });
  assertValid(countVerified(config) === tasks.length, `a session in ${folder} does not verify`);
  return evidence;
};

async function withLogos<T>(config: string, work: (logos: Logos) => Promise<T>): Promise<T> {
  const logos = await start(config);
  return work(logos).finally(() => logos.close());
}

/** Writes the project that a user would: a config, a file for each plugin, and the model's script. */
function writeProject(folder: string, setup: BenchSetup): string {
  const write = (name: string, from: string, maker: string, ...args: unknown[]): string => {
    const call = `${maker}(...${JSON.stringify(args)})`;
    const source = `import { ${maker} } from ${JSON.stringify(here(from))};\nexport default ${call};\n`;
    writeFileSync(join(folder, name), source);
    return name;
  };
  const plugins = toolSets(setup.data).map((set) => [
    set,
    write(`${set}.ts`, "stand-in.ts", "standIn", setup, set),
  ]);
  const model = {
    provider: "scripted",
    script: write("model.ts", "script.ts", "groundTruth", setup.data),
  };
  const config = join(folder, "logos.json");
  writeFileSync(config, JSON.stringify({ model, plugins: Object.fromEntries(plugins) }));
  return config;
}

async function converse(logos: Logos, tasks: Task[]): Promise<void> {
  // The set is sorted by back end. In its own order, one plugin would take fifty kills in a row.
  const share = Math.ceil(tasks.length / sessionsAtOnce);
  const work = async (own: Task[]): Promise<void> => {
    for (const { id, turns } of own) {
      const session = logos.session(id);
      try {
        for (const { user } of turns) await session.prompt(user);
      } catch (error) {
        console.error(`${id}: ${error}`);
      }
    }
  };
  await Promise.all(
    Array.from({ length: sessionsAtOnce }, (_, i) => work(tasks.slice(i * share, (i + 1) * share))),
  );
}

function countVerified(config: string): number {
  const args = [here("../../dist/programs/logos.cjs"), "verify", "--json", "--config", config];
  const { stdout } = spawnSync(process.execPath, args, { encoding: "utf8" });
  const verdicts: { kind: string; ok: boolean; mirrorRebuilt?: boolean }[] = JSON.parse(stdout);
  return verdicts.filter((v) => v.kind === "session" && v.ok && !v.mirrorRebuilt).length;
}
