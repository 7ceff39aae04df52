import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { type Config, type Logos, start } from "logos-harness";
import { intervals } from "../suite/timing.ts";

export const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));
export const plugin = here("plugin.ts");
export const cli = here("../../dist/programs/logos.cjs");

/** Waits long enough for a spare to start and load. */
export const settle = (): Promise<void> => sleep(900);

export function configIn(config: Config): Config {
  const model = { provider: "scripted", script: here("script.ts") } as const;
  return { model, plugins: { plugin }, limits: { rounds: 10_000 }, ...config };
}

export function startIn(folder: string, config: Config = {}): Promise<Logos> {
  return start({ ...configIn(config), home: join(folder, "home") });
}

/** Runs `work` on a system that has settled, with the defaults for all that `config` leaves out. */
export async function withSystem<T>(
  folder: string,
  config: Config,
  work: (logos: Logos) => Promise<T>,
): Promise<T> {
  const logos = await startIn(folder, config);
  try {
    await settle();
    return await work(logos);
  } finally {
    await logos.close();
  }
}

export function pidsIn(folder: string): Map<string, number> {
  type Child = { pid: number; tasks: { id: string }[] };
  const { supervisor, children } = JSON.parse(
    readFileSync(join(folder, "home/system.json"), "utf8"),
  );
  const nameOf = ({ tasks: [task] }: Child): string =>
    task?.id === "supervisor" ? "leader" : (task?.id ?? "spare");
  const named = (children as Child[]).map((child) => [nameOf(child), child.pid] as const);
  return new Map([["supervisor", supervisor.pid], ...named]);
}

/**
 * Returns the time of each round. In a round, the model asks for a `state` tool, and that tool
 * runs.
 */
export async function roundTimes(logos: Logos, count: number, tool = "note"): Promise<number[]> {
  return intervals(JSON.parse((await logos.session().prompt(`${tool} ${count} timed`)).text));
}
