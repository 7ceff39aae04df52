import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Config } from "logos-harness";
import {
  callMs,
  callsPerSecond,
  type Figures,
  median,
  medianOf,
  memoryMb,
  payload,
  timeMs,
} from "../suite/timing.ts";
import { echo } from "./calls.ts";
import { pidsIn, plugin, roundTimes, settle, startIn, withSystem } from "./system.ts";

const times = <T>(length: number, make: (i: number) => T): T[] =>
  Array.from({ length }, (_, i) => make(i));
const copies = (count: number): Config["plugins"] =>
  Object.fromEntries(times(count, (i) => [`p${i}`, { path: plugin, env: { PREFIX: `p${i}_` } }]));

/**
 * Measures the time for each turn of three rounds, with all running at once and packed 250 to a
 * process.
 */
export function sessions(folder: string): Promise<Figures> {
  const config = {
    durability: "process",
    sessionsPerProcess: 250,
    limits: { runningSessions: 1000 },
  } as const;
  return withSystem(folder, config, async (logos) => {
    const each = async (count: number): Promise<number> => {
      await sleep(2000);
      const turn = (): Promise<unknown> => logos.session().prompt(`note 3 ${count}`);
      return (await timeMs(() => Promise.all(times(count, turn)))) / count;
    };
    await each(100);
    return { 100: await each(100), 1000: await each(1000) };
  });
}

const ranNs = (pid: number): number =>
  Number.parseInt(readFileSync(join("/proc", `${pid}/schedstat`), "utf8"), 10);

/** Returns the share of a core that these processes use, as a percentage. */
async function cpuOf(pids: number[], ms: number): Promise<number> {
  const ran = (): number => pids.reduce((all, pid) => all + ranNs(pid), 0);
  const before = ran();
  const waitedMs = await timeMs(() => sleep(ms));
  return (ran() - before) / waitedMs / 1e4;
}

export async function plugins(folder: string): Promise<Figures> {
  const figures: Figures = {};
  // The first start compiles the plugin, and is not counted.
  for (const count of [1, 10, 100]) {
    const begun = performance.now();
    const logos = await startIn(folder, { durability: "process", plugins: copies(count) });
    figures[`${count} startMs`] = (performance.now() - begun) / count;
    await settle();
    figures[`${count} callMs`] = await callMs(() => echo(logos, payload, "p0_echo"), 3000);
    figures[`${count} roundMs`] = median(await roundTimes(logos, 200, "p0_note"));
    await logos.close();
  }
  return figures;
}

export function state(folder: string): Promise<Figures> {
  return withSystem(folder, { durability: "process" }, async (logos) => {
    const restartMs = (): Promise<number> =>
      medianOf(3, async () => {
        await settle();
        return () => logos.restart("plugin");
      });
    const keep = (): Promise<unknown> => logos.call("keep", { text: "x".repeat(250) });
    const small = { smallRestartMs: await restartMs(), smallCallMs: await callMs(keep, 1000) };
    await callsPerSecond(keep, 18_000);
    return { ...small, largeRestartMs: await restartMs(), largeCallMs: await callMs(keep, 1000) };
  });
}

export function million(folder: string): Promise<Figures> {
  return withSystem(folder, {}, async (logos) => {
    const pid = await logos.call<number>("pid");
    await callsPerSecond(() => echo(logos), 200_000);
    const early = { earlyPluginMb: memoryMb(pid), earlyCallerMb: memoryMb(process.pid) };
    await callsPerSecond(() => echo(logos), 800_000);
    return { ...early, latePluginMb: memoryMb(pid), lateCallerMb: memoryMb(process.pid) };
  });
}

/**
 * Measures an idle system: the supervisor, the router, the observer, the model node, one plugin and
 * a spare.
 */
export function idle(folder: string): Promise<Figures> {
  return withSystem(folder, {}, async () => {
    const pids = [...pidsIn(folder).values()];
    const sum = (of: (pid: number) => number): number =>
      pids.reduce((all, pid) => all + of(pid), 0);
    const cpu = await cpuOf(pids, 5000);
    return { cpu, core: 100, rssMb: sum(memoryMb), pssMb: sum((pid) => memoryMb(pid, "Pss")) };
  });
}

export function parallel(folder: string): Promise<Figures> {
  return withSystem(folder, { plugins: copies(2) }, async (logos) => {
    const spin = (count: number): Promise<number> =>
      medianOf(3, async () => () => Promise.all(times(count, (i) => logos.call(`p${i}_spin`))));
    // The loop is ten times as slow until V8 has compiled it.
    for (let n = 0; n < 2; n += 1) await spin(2);
    return { bothMs: await spin(2), oneMs: await spin(1) };
  });
}
