import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath, pathToFileURL } from "node:url";
import { promisify } from "node:util";
import type { Config, Logos, Session } from "logos-harness";
import { shortRounds } from "../suite/load.ts";
import { baseline, current, options } from "../suite/options.ts";
import { assertValid, intervals } from "../suite/timing.ts";

export const here = (path: string): string => fileURLToPath(new URL(path, import.meta.url));
export const plugin = here("plugin.ts");
const checkout = (options.isBaseline && baseline) || current;
const cliOf = (folder: string): string => join(folder, "dist/programs/logos.cjs");
export const cli = cliOf(checkout);

/** Waits long enough for a spare to start and load. */
export const settle = (): Promise<void> => sleep(900);

export function configIn(config: Config): Config {
  const model = { provider: "scripted", script: here("script.ts") } as const;
  return { model, plugins: { plugin }, limits: { rounds: 10_000 }, ...config, ...options.config };
}

/** Starts a system whose home is in `folder`, with the code of the checkout `from`. */
export async function startIn(
  folder: string,
  config: Config = {},
  from = checkout,
): Promise<Logos> {
  const entry = pathToFileURL(join(from, "dist/runtime/index.js"));
  const { start }: typeof import("logos-harness") = await import(entry.href);
  return start({ ...configIn(config), home: join(folder, "home") });
}

/** Runs a command on the system in `folder`, and returns what it printed. */
export async function runIn(folder: string, args: string[], from = checkout): Promise<string> {
  const command = [cliOf(from), ...args, "--home", join(folder, "home")];
  return (await promisify(execFile)(process.execPath, command, { cwd: folder })).stdout;
}

export type ProcessRow = { id: string; pid?: number; machine?: string; restarts: number };

export async function psIn(folder: string, from = checkout): Promise<ProcessRow[]> {
  return JSON.parse(await runIn(folder, ["ps", "--json"], from));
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

/** Runs a turn of three `state` calls. The script answers "Done." only if each has succeeded. */
export async function shortTurn(session: Session): Promise<void> {
  const { text } = await session.prompt(`note ${shortRounds}`);
  assertValid(text === "Done.", "a turn did not finish");
}

/** Throws unless the plugin's state has counted this many calls. */
export async function assertCalls(logos: Logos, count: number): Promise<void> {
  const counted = await logos.call("count");
  assertValid(counted === count, `the plugin counted ${counted} calls, and not ${count}`);
}

/** Runs a turn in a new session. `times` are those at which the model was asked. */
export async function timedTurn(
  logos: Logos,
  count: number,
  tool = "note",
): Promise<{ times: number[]; offered: number }> {
  return JSON.parse((await logos.session().prompt(`${tool} ${count} timed`)).text);
}

/**
 * Returns the time of each round. In a round, the model asks for a `state` tool, and that tool
 * runs.
 */
export async function roundTimes(logos: Logos, count: number): Promise<number[]> {
  return intervals((await timedTurn(logos, count)).times);
}
