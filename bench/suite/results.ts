// Turns the figures of all the runs into a ratio for each measure, and into a Markdown table.
import type { Measure } from "./measures.ts";
import { type Figures, median } from "./timing.ts";

type Spread = { median: number; min: number; max: number };

export interface Result extends Pick<Measure, "title" | "unit" | "target"> {
  ours: Spread;
  /** The label of `other`, which is the best of the figures that `ours` is compared with. */
  beside?: string;
  other?: Spread;
  ratio?: number;
  met?: boolean;
}

export const contenderOf = (figure: string): string => figure.replace(/ .*/, "");

export function resultOf(measure: Measure, runs: Map<string, Figures[]>): Result {
  const spreadOf = (figure: string): Spread => {
    const name = figure.replace(/^\S+ /, "");
    const values = (runs.get(contenderOf(figure)) ?? []).map((run) => run[name] ?? Number.NaN);
    return { median: median(values), min: Math.min(...values), max: Math.max(...values) };
  };
  const { title, unit, target } = measure;
  const ours = spreadOf(measure.ours);
  const [best] = Object.entries(measure.beside)
    .map(([beside, figure]) => ({ beside, other: spreadOf(figure) }))
    .filter(({ other }) => !Number.isNaN(other.median))
    .sort((a, b) => (a.other.median - b.other.median) * (unit === "/s" ? -1 : 1));
  // The peers may have been left out, or have failed.
  if (!best && Object.keys(measure.beside).length > 0) return { title, unit, ours };
  const ratio = best && ours.median / best.other.median;
  const [found, bound] = [ratio ?? ours.median, Number(target?.slice(2))];
  const met = target && (target.startsWith("≤") ? found <= bound : found >= bound);
  return { title, unit, target, ours, ...best, ratio, met };
}

const number = (value: number): string =>
  value.toLocaleString("en", { maximumSignificantDigits: 3 });

function show({ median, min, max }: Spread, unit: string): string {
  if (Number.isNaN(median)) return "Failed";
  const shown = `${number(median)} ${unit.replace("/s", "")}`.trim().replace(" %", "%");
  return min === max ? shown : `${shown} (${number(min)}–${number(max)})`;
}

export function tableOf(results: Result[]): string {
  const rows = results.map(({ title, unit, ours, beside, other, ratio, target, met }) => [
    title,
    show(ours, unit),
    other ? `${beside}: ${show(other, unit)}` : "",
    ratio === undefined ? "" : number(ratio),
    target ? `${target}, ${met ? "met" : "missed"}` : "",
  ]);
  const [head, ...body] = [["Measure", "Logos", "Beside", "Ratio", "Target"], ...rows].map(
    (cells) => `| ${cells.join(" | ")} |`.replaceAll("  ", " "),
  );
  return [head, "|---|---|---|---|---|", ...body].join("\n");
}
