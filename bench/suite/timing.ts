import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";

/** What one run of one contender measured, by name. */
export type Figures = Record<string, number>;

export const payload = "x".repeat(100);
export const rounds = 500;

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
export async function callMs(call: () => Promise<unknown>, count = 10_000): Promise<number> {
  const times: number[] = [];
  for (let n = 0; n < 2 * count; n += 1) times.push(await timeMs(call));
  return median(times.slice(count));
}

export async function callsPerSecond(
  call: () => Promise<unknown>,
  count = 60_000,
): Promise<number> {
  let left = count;
  const caller = async (): Promise<void> => {
    while (left-- > 0) await call();
  };
  return (1000 * count) / (await timeMs(() => Promise.all(Array.from({ length: 200 }, caller))));
}

/** Returns the time of each round, from the times at which the model was asked. */
export function intervals(times: number[]): number[] {
  return times.slice(1).map((time, i) => time - (times[i] ?? 0));
}

export function diskMb(folder: string): number {
  const files = readdirSync(folder, { recursive: true, encoding: "utf8" });
  return files.reduce((sum, file) => sum + statSync(join(folder, file)).size, 0) / 1e6;
}

/** Returns resident memory. With `Pss`, the pages that processes share are divided among them. */
export function memoryMb(pid: number, kind: "Rss" | "Pss" = "Rss"): number {
  const text = readFileSync(`/proc/${pid}/smaps_rollup`, "utf8");
  return Number(new RegExp(`^${kind}: +(\\d+)`, "m").exec(text)?.[1]) / 1024;
}

/** Throws if the work was not done, since its figure would then mean nothing. */
export function assertValid(condition: unknown, what: string): asserts condition {
  if (!condition) throw new Error(`The benchmark is void: ${what}.`);
}

export const sizes = { "1 KB": 1e3, "100 KB": 1e5, "1 MB": 1e6, "10 MB": 1e7 };

export async function bySize(echo: (text: string) => Promise<unknown>): Promise<Figures> {
  const figures: Figures = {};
  for (const [name, bytes] of Object.entries(sizes)) {
    const text = "x".repeat(bytes);
    figures[name] = await callMs(() => echo(text), Math.min(2000, 3e7 / bytes));
  }
  return figures;
}
