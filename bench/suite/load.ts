// The loads that Logos and its peers share, so that all get the same work and the same warm-up.
import { options } from "./options.ts";
import { countCpu } from "./processes.ts";
import { type Figures, intervals, median, timeMs } from "./timing.ts";

type LoadFigure = "perSecond" | "turnMs" | "cpuMs" | "made";
type Work = () => Promise<unknown>;

/** The tool calls in a short turn, and in a usual one. Each turn asks the model once more. */
export const shortRounds = 3;
export const usualRounds = 5;
const clients = 16;

/** Has each client repeat `work` for `seconds`, and waits for the last to finish. */
export async function repeat(
  work: Work,
  clients: number,
  seconds = options.seconds,
): Promise<{ count: number; ms: number }> {
  const end = performance.now() + 1000 * seconds;
  let count = 0;
  const client = async (): Promise<void> => {
    do {
      await work();
      count += 1;
    } while (performance.now() < end);
  };
  const ms = await timeMs(() => Promise.all(Array.from({ length: clients }, client)));
  return { count, ms };
}

export async function callsPerSecond(call: Work, callers = 200): Promise<number> {
  await repeat(call, callers, options.seconds / 8);
  const { count, ms } = await repeat(call, callers, options.seconds / 4);
  return (1000 * count) / ms;
}

/** Measures turns from 16 clients. `made` counts them all, with those that warmed up. */
export async function underLoad(turn: Work, roots?: number[]): Promise<Record<LoadFigure, number>> {
  const warmUp = await repeat(turn, clients);
  const cpuMsFor = countCpu(roots);
  const { count, ms } = await repeat(turn, clients);
  return {
    perSecond: (1000 * count) / ms,
    turnMs: (clients * ms) / count,
    cpuMs: cpuMsFor(count, "turn"),
    made: warmUp.count + count,
  };
}

/**
 * Measures turns from 16 clients twice: in a system that has just started, and in one that has run for
 * four times `seconds`, by when V8 has compiled its code. `earlyPerSecond` is the first.
 */
export async function inService(
  turn: Work,
): Promise<Record<LoadFigure | "earlyPerSecond", number>> {
  const early = await underLoad(turn);
  const between = await repeat(turn, clients);
  const later = await underLoad(turn);
  const made = early.made + between.count + later.made;
  return { ...later, made, earlyPerSecond: early.perSecond };
}

/** Measures turns from one client. A turn returns the times at which its model was asked. */
export async function oneByOne(turn: () => Promise<number[]>): Promise<Figures> {
  await repeat(turn, 1, options.seconds / 2);
  const roundsMs: number[] = [];
  const timed = async (): Promise<unknown> => roundsMs.push(...intervals(await turn()));
  const { count, ms } = await repeat(timed, 1, options.seconds / 4);
  return { roundMs: median(roundsMs), turnMs: ms / count };
}

/**
 * Measures a small case and a large one in turn, and gives the median of each. The earlier release
 * runs only the small one.
 */
export async function smallAndLarge(
  count: number,
  measure: Record<"small" | "large", () => Promise<number>>,
): Promise<Figures> {
  const [small, large]: [number[], number[]] = [[], []];
  for (let n = 0; n < count; n += 1) {
    small.push(await measure.small());
    if (!options.isBaseline) large.push(await measure.large());
  }
  return { small: median(small), large: median(large) };
}
