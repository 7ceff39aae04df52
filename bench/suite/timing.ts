import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

/** What one run of one contender measured, by name. */
export type Figures = Record<string, number>;

export const payload = "x".repeat(100);
export const rounds = 500;

export const listOf = <T>(length: number, make: (i: number) => T): T[] =>
  Array.from({ length }, (_, i) => make(i));

export function quantile(values: number[], share: number): number {
  return values.toSorted((a, b) => a - b)[Math.round((values.length - 1) * share)] ?? Number.NaN;
}

export function median(values: number[]): number {
  return quantile(values, 0.5);
}

export async function timeMs(work: () => Promise<unknown>): Promise<number> {
  const begun = performance.now();
  await work();
  return performance.now() - begun;
}

/**
 * Returns the median time of the function that `prepare` returns. `prepare` itself is not timed.
 */
export async function medianOf(
  count: number,
  prepare: () => Promise<() => Promise<unknown>>,
): Promise<number> {
  const times: number[] = [];
  for (let n = 0; n < count; n += 1) times.push(await timeMs(await prepare()));
  return median(times);
}

/** Returns the median time of calls made one after another, after as many again to warm up. */
export async function callMs(call: () => Promise<unknown>, count = 5000): Promise<number> {
  const times: number[] = [];
  for (let n = 0; n < 2 * count; n += 1) times.push(await timeMs(call));
  return median(times.slice(count));
}

/** Returns the time of each round, from the times at which the model was asked. */
export function intervals(times: number[]): number[] {
  return times.slice(1).map((time, i) => time - (times[i] ?? 0));
}

export function diskMb(folder: string): number {
  const files = readdirSync(folder, { recursive: true, encoding: "utf8" });
  return files.reduce((sum, file) => sum + statSync(join(folder, file)).size, 0) / 1e6;
}

/** Throws if the work was not done, since its figure would then mean nothing. */
export function assertValid(condition: unknown, what: string): asserts condition {
  if (!condition) throw new Error(`The benchmark is void: ${what}.`);
}

/** Waits until `isDone`, for at most three minutes. */
export async function until(
  failure: string,
  isDone: () => Promise<boolean> | boolean,
): Promise<void> {
  const end = performance.now() + 180_000;
  while (!(await isDone())) {
    assertValid(performance.now() < end, failure);
    await sleep(200);
  }
}

export const sizes = { "100 KB": 1e5, "10 MB": 1e7 };

export async function bySize(echo: (text: string) => Promise<unknown>): Promise<Figures> {
  const figures: Figures = {};
  for (const [name, bytes] of Object.entries(sizes)) {
    const text = "x".repeat(bytes);
    figures[name] = await callMs(() => echo(text), Math.min(2000, 3e7 / bytes));
  }
  return figures;
}
