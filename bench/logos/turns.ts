import { rmSync } from "node:fs";
import { join } from "node:path";
import { inService, oneByOne, shortRounds, underLoad, usualRounds } from "../suite/load.ts";
import { withStandInModel } from "../suite/servers.ts";
import { assertValid, diskMb, type Figures, median, rounds } from "../suite/timing.ts";
import { assertCalls, roundTimes, shortTurn, timedTurn, withSystem } from "./system.ts";

export function short(folder: string): Promise<Figures> {
  return withSystem(folder, {}, async (logos) => {
    const figures = await inService(() => shortTurn(logos.session()));
    await assertCalls(logos, shortRounds * figures.made);
    return figures;
  });
}

export function streamed(folder: string): Promise<Figures> {
  return withStandInModel((baseUrl) => {
    const model = { provider: "openai-compatible", baseUrl, model: "stand-in" } as const;
    return withSystem(folder, { model }, async (logos) => {
      let pieces = 0;
      const onText = (): void => {
        pieces += 1;
      };
      const figures = await underLoad(() => logos.session().prompt("Take notes.", { onText }));
      await assertCalls(logos, usualRounds * figures.made);
      assertValid(pieces > (usualRounds + 1) * figures.made, "the text did not come in pieces");
      return figures;
    });
  });
}

export function usualUnsynced(folder: string): Promise<Figures> {
  return withSystem(folder, { durability: "process" }, (logos) =>
    oneByOne(async () => (await timedTurn(logos, usualRounds)).times),
  );
}

export async function longSynced(folder: string): Promise<Figures> {
  return { roundMs: median(await withSystem(folder, {}, (logos) => roundTimes(logos, rounds))) };
}

export async function longUnsynced(folder: string): Promise<Figures> {
  const times = await withSystem(folder, { durability: "process" }, (logos) =>
    roundTimes(logos, rounds),
  );
  // Compiled plugins are code, and do not grow with the rounds.
  rmSync(join(folder, "home/cache"), { recursive: true });
  return { roundMs: median(times), diskMb: diskMb(folder) };
}
