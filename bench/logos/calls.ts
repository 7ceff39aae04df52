import type { Logos } from "logos-harness";
import { callsPerSecond, smallAndLarge } from "../suite/load.ts";
import { assertValid, bySize, callMs, type Figures, payload } from "../suite/timing.ts";
import { here, plugin, withSystem } from "./system.ts";

export async function echo(logos: Logos, text = payload, name = "echo"): Promise<void> {
  assertValid(
    (await logos.call<string>(name, { text })).length === text.length,
    "the echo differs",
  );
}

export function direct(folder: string): Promise<Figures> {
  return withSystem(folder, {}, async (logos) => ({
    callMs: await callMs(() => echo(logos)),
    perSecond: await callsPerSecond(() => echo(logos)),
  }));
}

const withEffects = { plugins: { effects: here("effects.ts") } };

export function effects(folder: string): Promise<Figures> {
  return withSystem(folder, withEffects, async (logos) => {
    const figures: Figures = {};
    for (const effect of ["state", "idempotent", "reversible", "outward"])
      figures[effect] = await callMs(() => echo(logos, payload, effect), 500);
    return figures;
  });
}

export function outward(folder: string): Promise<Figures> {
  return withSystem(folder, withEffects, (logos) => {
    const call = (): Promise<void> => echo(logos, payload, "outward");
    return smallAndLarge(3, {
      small: () => callsPerSecond(call, 1),
      large: () => callsPerSecond(call, 200),
    });
  });
}

export const throughRouter = { path: plugin, env: { ROUTED: "1", PREFIX: "routed_" } };

export function routed(folder: string): Promise<Figures> {
  return withSystem(folder, { plugins: { throughRouter } }, async (logos) => ({
    callMs: await callMs(() => echo(logos, payload, "routed_echo")),
  }));
}

export function payloads(folder: string): Promise<Figures> {
  return withSystem(folder, {}, (logos) => bySize((text) => echo(logos, text)));
}
