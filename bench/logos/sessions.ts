// How the cost of a session grows: with sleep, with its length, and with the number of others.
import { rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Session } from "logos-harness";
import { repeat } from "../suite/load.ts";
import { options } from "../suite/options.ts";
import { countCpu, treeMemoryMb } from "../suite/processes.ts";
import { type Figures, listOf, median, rounds, timeMs, until } from "../suite/timing.ts";
import { assertCalls, psIn, roundTimes, settle, shortTurn, withSystem } from "./system.ts";

function untilAllSleep(folder: string): Promise<void> {
  return until("a session did not go to sleep", async () =>
    (await psIn(folder)).every(({ id }) => !id.startsWith("session:")),
  );
}

/** Measures a session's turn when it was asleep, and the turn that follows at once. */
export function asleep(folder: string): Promise<Figures> {
  return withSystem(folder, {}, async (logos) => {
    await repeat(() => shortTurn(logos.session()), 4, options.seconds / 2);
    const sessions = listOf(20, () => logos.session());
    for (const session of sessions) await shortTurn(session);
    await untilAllSleep(folder);
    const turnMs = (session: Session): Promise<number> => timeMs(() => shortTurn(session));
    const [woken, warm]: [number[], number[]] = [[], []];
    for (const session of sessions) {
      woken.push(await turnMs(session));
      // The earlier release starts a process for the session, which V8 takes a few turns to warm up.
      for (let n = 0; n < (options.isBaseline ? 10 : 0); n += 1) await shortTurn(session);
      warm.push(await turnMs(session));
    }
    return { large: median(woken), small: median(warm) };
  });
}

/** Measures the time for each turn, when all are asked for in the same instant. */
export function atOnce(folder: string): Promise<Figures> {
  return withSystem(folder, {}, async (logos): Promise<Figures> => {
    const turnMs = async (size: number): Promise<number> => {
      const batch = () => Promise.all(listOf(size, () => shortTurn(logos.session())));
      const { count, ms } = await repeat(batch, 1);
      return ms / count / size;
    };
    await turnMs(100);
    if (options.isBaseline) return { small: await turnMs(100) };
    await turnMs(100);
    // The small case runs before and after, since the system is still warming up.
    const [before, large, after] = [await turnMs(100), await turnMs(2000), await turnMs(100)];
    return { small: (before + after) / 2, large };
  });
}

/** Measures how much all the processes grow, the client's too, for a session that awaits its model. */
export function waiting(folder: string): Promise<Figures> {
  const count = 4000;
  return withSystem(folder, { limits: { runningSessions: 4096 } }, async (logos) => {
    const warmUp = 16;
    await Promise.all(listOf(warmUp, () => logos.session().prompt("note 1")));
    await untilAllSleep(folder);
    await settle();
    const file = join(folder, "waiting");
    writeFileSync(file, "");
    const beforeMb = treeMemoryMb();
    const turns = Promise.all(listOf(count, () => logos.session().prompt(`note 1 wait ${file}`)));
    await Promise.race([turns, until("not all are waiting", () => statSync(file).size >= count)]);
    await settle();
    const eachKb = (1024 * (treeMemoryMb() - beforeMb)) / count;
    rmSync(file);
    await turns;
    await assertCalls(logos, warmUp + count);
    return { eachKb };
  });
}

export function long(folder: string): Promise<Figures> {
  // One process takes both sessions, so that the early rounds do not pay for V8's warming up.
  const shared = options.isBaseline ? { sessionsPerProcess: 2 } : { supervision: { workers: 1 } };
  return withSystem(folder, { durability: "process", ...shared }, async (logos) => {
    await roundTimes(logos, 4 * rounds);
    const times = await roundTimes(logos, options.isBaseline ? rounds : 10 * rounds);
    return { small: median(times.slice(250, rounds)), large: median(times.slice(-250)) };
  });
}

/** Measures a system that has run some turns. The client stays connected, and is counted too. */
export function idle(folder: string): Promise<Figures> {
  return withSystem(folder, {}, async (logos) => {
    await repeat(() => shortTurn(logos.session()), 16, 1);
    await untilAllSleep(folder);
    // In the first minute V8 collects its garbage twice more, and the surplus workers exit.
    await sleep(20_000 * options.seconds);
    const cpuMsFor = countCpu();
    const seconds = (await timeMs(() => sleep(5000 * options.seconds))) / 1000;
    return { percent: cpuMsFor(seconds, "second") / 10, memoryMb: treeMemoryMb() };
  });
}
