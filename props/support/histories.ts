import fc from "fast-check";
import { expect } from "vitest";
import type { Entry, Stream } from "../../store/stream/transcript.ts";
import { play } from "../calculus/play.ts";
import { anyCall, type Schedule, scheduleOf, turnOf } from "../calculus/schedule.ts";
import { sim } from "../sim/bundle.ts";
import type { SimEnvironment } from "../sim/environment.ts";

export type History = { stream: Stream; entries: Entry[] };

/** Schedules that leave at least one session behind. */
export const withTurns = fc
  .tuple(scheduleOf({ maxSteps: 3 }), turnOf(anyCall))
  .map(([{ configured, steps }, turn]) => ({
    configured,
    steps: [{ turn, calls: [], faults: steps.at(-1)?.faults ?? [], seed: 1 }, ...steps],
  }));

/** Plays a schedule on a new simulated machine, which is passed to `watch` first. */
export async function simulate(
  schedule: Schedule,
  watch?: (env: SimEnvironment) => void,
): Promise<SimEnvironment> {
  const env = new sim.SimEnvironment();
  watch?.(env);
  await env.run(() => play(env, schedule));
  return env;
}

export function historiesOf(
  { machine: { disk } }: SimEnvironment,
  ...kinds: Stream["kind"][]
): History[] {
  return [...disk.streams.keys()]
    .map((key) => key.split("/"))
    .map(([kind, name]) => ({ kind, name }) as Stream)
    .filter(({ kind }) => kinds.includes(kind))
    .map((stream) => ({ stream, entries: disk.entries(stream) }));
}

export function replay({ stream, entries }: History): void {
  const state = sim.emptyStateFor(stream);
  for (const entry of entries) state.apply(entry);
}

/**
 * Expects that the history replays, and that the tampered one is refused for breaking `invariant`.
 */
export function expectCaught(history: History, tampered: Entry[], invariant: string): void {
  replay(history);
  expect(() => replay({ ...history, entries: tampered })).toThrow(`breaks ${invariant}`);
}

/** Returns the entries before `index` and then `entry`, numbered so that I2 still holds. */
export function withInserted(entries: Entry[], index: number, entry: object): Entry[] {
  const { seq, epoch, at } = entries[index - 1] as Entry;
  return [...entries.slice(0, index), { ...(entry as Entry), seq: seq + 1, epoch, at }];
}
