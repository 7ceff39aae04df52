// How the cost of plugins grows: with their number, and with the calls they serve.
import { join } from "node:path";
import { shortRounds, smallAndLarge } from "../suite/load.ts";
import { memoryMb } from "../suite/processes.ts";
import { assertValid, type Figures, intervals, listOf, median, payload } from "../suite/timing.ts";
import { echo } from "./calls.ts";
import { assertCalls, plugin, shortTurn, timedTurn, withSystem } from "./system.ts";

/** Measures a round when each of `count` plugins offers five tools. */
function roundMsAmong(folder: string, count: number): Promise<number> {
  const copies = listOf(count, (i) => [`p${i}`, { path: plugin, env: { PREFIX: `p${i}_` } }]);
  return withSystem(folder, { plugins: Object.fromEntries(copies) }, async (logos) => {
    const { times, offered } = await timedTurn(logos, 300, "p0_note");
    assertValid(offered === 5 * count, `the model was offered ${offered} tools`);
    return median(intervals(times));
  });
}

export function tools(folder: string): Promise<Figures> {
  return smallAndLarge(1, {
    small: () => roundMsAmong(join(folder, "small"), 10),
    large: () => roundMsAmong(join(folder, "large"), 100),
  });
}

/** Makes 1,000,000 `state` calls from 200 callers. Every 500th is the turn of a new session. */
export function million(folder: string): Promise<Figures> {
  return withSystem(folder, {}, async (logos) => {
    const pid = await logos.call<number>("pid");
    let [asked, made] = [0, 0];
    const callUpTo = async (count: number): Promise<void> => {
      const caller = async (): Promise<void> => {
        while (made < count) {
          const isTurn = ++asked % 500 === 0;
          made += isTurn ? shortRounds : 1;
          await (isTurn ? shortTurn(logos.session()) : echo(logos, payload, "note"));
        }
      };
      await Promise.all(listOf(200, caller));
    };
    await callUpTo(200_000);
    const early = { earlyPluginMb: memoryMb(pid), earlyCallerMb: memoryMb(process.pid) };
    await callUpTo(1_000_000);
    await assertCalls(logos, made);
    return { ...early, latePluginMb: memoryMb(pid), lateCallerMb: memoryMb(process.pid) };
  });
}
