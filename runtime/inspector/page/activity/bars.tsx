import type { ReactNode } from "react";
import { whenText } from "../parts/format.ts";

/** `tone` is the class that colours the series. A period with nothing to measure has no value. */
export type Series = { name: string; tone: string; values: (number | undefined)[] };

interface BarsProps {
  title: string;
  /** The figure for the whole range. */
  total: string;
  unit?: string;
  /** The time at which each period begins. */
  times: number[];
  series: Series[];
  /** Whether the series add up. Otherwise each is drawn in front of the last. */
  isStacked?: boolean;
  /** The least value at the top of the scale. The default, 2, keeps the marks of a count whole. */
  leastTop?: number;
  format(value: number): string;
  /** Formats the marks of the scale, which have little room. The default is `format`. */
  formatMark?(value: number): string;
}

/** A bar chart with one bar for each period. */
export function Bars({
  title,
  total,
  unit,
  times,
  series,
  isStacked,
  leastTop = 2,
  format,
  formatMark = format,
}: BarsProps): ReactNode {
  const valuesAt = (nth: number): number[] => series.map(({ values }) => values[nth] ?? 0);
  const heights = times.map((_, nth) =>
    isStacked ? valuesAt(nth).reduce((sum, value) => sum + value) : Math.max(...valuesAt(nth)),
  );
  const top = roundUp(Math.max(...heights, leastTop));
  const describe = (time: number, nth: number): string => {
    const known = series.flatMap(({ name, values: { [nth]: value } }) =>
      value === undefined ? [] : `${name}: ${format(value)}`,
    );
    return [whenText(time), ...known].join("\n");
  };
  return (
    <figure className="tile" aria-label={title}>
      <figcaption>
        <h3>{title}</h3>
        <span className="facts">
          {series.length > 1 &&
            series.map(({ name, tone }) => (
              <span key={name} className={`key ${tone}`}>
                {name}
              </span>
            ))}
        </span>
        <span className="total">
          <strong>{total}</strong> <span className="quiet">{unit}</span>
        </span>
      </figcaption>
      <div className="scale">
        {[top, top / 2, 0].map((value) => (
          <span key={value}>{formatMark(value)}</span>
        ))}
      </div>
      <div className={isStacked ? "bars stacked" : "bars"}>
        {times.map((time, nth) => (
          <div key={time} title={describe(time, nth)}>
            {series.map(({ name, tone, values: { [nth]: value } }) =>
              value ? (
                <span key={name} className={tone} style={{ height: `${(100 * value) / top}%` }} />
              ) : null,
            )}
          </div>
        ))}
      </div>
      <div className="times">
        <span>{whenText(times[0] ?? 0).slice(0, -3)}</span>
        <span>{whenText(times[times.length >> 1] ?? 0).slice(0, -3)}</span>
        <span>now</span>
      </div>
    </figure>
  );
}

/** Returns the next number that is 2, 4, 6 or 10 times a power of ten, so that its half is round too. */
function roundUp(value: number): number {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 4, 6, 10].find((factor) => factor * power >= value) ?? 10);
}
