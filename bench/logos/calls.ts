import type { Logos } from "logos-harness";
import {
  assertValid,
  bySize,
  callMs,
  callsPerSecond,
  type Figures,
  payload,
} from "../suite/timing.ts";
import { plugin, withSystem } from "./system.ts";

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

export const throughRouter = { path: plugin, env: { ROUTED: "1", PREFIX: "routed_" } };

export function routed(folder: string): Promise<Figures> {
  return withSystem(folder, { plugins: { throughRouter } }, async (logos) => ({
    callMs: await callMs(() => echo(logos, payload, "routed_echo")),
  }));
}

export function payloads(folder: string): Promise<Figures> {
  return withSystem(folder, {}, (logos) => bySize((text) => echo(logos, text)));
}
