import { spawnSync } from "node:child_process";
import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { type Logos, start } from "logos-harness";
import { demand } from "../suite/timing.ts";
import type { Rig } from "./back-end.ts";
import { readLines, type Task, toolSets } from "./data.ts";
import type { Contender, Evidence, Happening } from "./score.ts";

const sessionsAtOnce = 4;
const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));

export const play: Contender = async (tasks, rig, folder) => {
  const config = writeProject(folder, rig);
  await withLogos(config, (logos) => converse(logos, tasks));
  // From a system started afresh, so that only what is on disk can be counted.
  const evidence = await withLogos(config, async (logos) => {
    const all: Evidence[] = [];
    for (const { id } of tasks) {
      const mirror = join(folder, ".logos", "sessions", `${id}.jsonl`);
      const entries = existsSync(mirror) ? readLines<Happening>(mirror) : [];
      const states = toolSets(rig.data).map((set) =>
        logos.call<string[]>(`applied_${set}`, {}, { session: id }),
      );
      const remembered = entries.filter(({ type }) => type === "turn.end").length;
      all.push({ entries, remembered, applied: (await Promise.all(states)).flat() });
    }
    return all;
  });
  demand(countVerified(config) === tasks.length, `a session in ${folder} does not verify`);
  return evidence;
};

async function withLogos<T>(config: string, work: (logos: Logos) => Promise<T>): Promise<T> {
  const logos = await start(config);
  return work(logos).finally(() => logos.close());
}

/** Writes the project that a user would: a config, a file for each plugin, and the model's script. */
function writeProject(folder: string, rig: Rig): string {
  const write = (name: string, from: string, maker: string, ...args: unknown[]): string => {
    const call = `${maker}(...${JSON.stringify(args)})`;
    const source = `import { ${maker} } from ${JSON.stringify(here(from))};\nexport default ${call};\n`;
    writeFileSync(join(folder, name), source);
    return name;
  };
  const plugins = toolSets(rig.data).map((set) => [
    set,
    write(`${set}.ts`, "stand-in.ts", "standIn", rig, set),
  ]);
  const model = {
    provider: "scripted",
    script: write("model.ts", "script.ts", "groundTruth", rig.data),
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
