import { rmSync } from "node:fs";
import { join } from "node:path";
import { diskMb, type Figures, median, rounds } from "../suite/timing.ts";
import { roundTimes, withSystem } from "./system.ts";

export async function synced(folder: string): Promise<Figures> {
  return { roundMs: median(await withSystem(folder, {}, (logos) => roundTimes(logos, rounds))) };
}

export async function unsynced(folder: string): Promise<Figures> {
  const times = await withSystem(folder, { durability: "process" }, (logos) =>
    roundTimes(logos, rounds),
  );
  // Compiled plugins are code, and do not grow with the rounds.
  rmSync(join(folder, "home/cache"), { recursive: true });
  return { roundMs: median(times), diskMb: diskMb(folder), allowedMb: 2 };
}

export function long(folder: string): Promise<Figures> {
  // One process takes both sessions, so that the early rounds do not pay for V8's warming up.
  return withSystem(folder, { durability: "process", sessionsPerProcess: 2 }, async (logos) => {
    await roundTimes(logos, 4 * rounds);
    const times = await roundTimes(logos, 10 * rounds);
    return { earlyMs: median(times.slice(250, rounds)), lateMs: median(times.slice(-250)) };
  });
}
