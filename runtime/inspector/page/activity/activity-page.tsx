import type { ReactNode } from "react";
import { costText } from "../../../render/usage.ts";
import type { ActivityView, Period, Tally } from "../../views/activity.ts";
import { useView } from "../link.ts";
import { Empty } from "../parts/empty.tsx";
import { durationText, whenText } from "../parts/format.ts";
import { hrefOf, type PageRoute, withOptions } from "../route.ts";
import "./activity.css";
import { Bars, type Series } from "./bars.tsx";

const ranges = ["hour", "day", "week", "month"] as const;
const compact = new Intl.NumberFormat(undefined, { notation: "compact" }).format;
const countText = (count: number): string => count.toLocaleString();
const timeText = (ms: number | undefined): string => (ms === undefined ? "–" : durationText(ms));

/** A share is never rounded to none or to all. */
function shareText(part: number | undefined, whole: number, what: string): string | undefined {
  if (!part) return undefined;
  const percent = (100 * part) / whole;
  if (percent < 1) return `under 1% ${what}`;
  return percent > 99 && part < whole ? `over 99% ${what}` : `${Math.round(percent)}% ${what}`;
}

export function ActivityPage({ route }: { route: PageRoute }): ReactNode {
  const { range: chosen, tool } = route.options ?? {};
  const range = ranges.find((each) => each === chosen) ?? "hour";
  const { view, error } = useView({ view: "activity", range, tool });
  return (
    <div className="stage">
      <div className="bar">
        <nav className="tabs" aria-label="Period">
          {ranges.map((each) => (
            <a
              key={each}
              href={hrefOf(withOptions(route, { range: each }))}
              aria-current={each === range}
            >
              Last {each}
            </a>
          ))}
        </nav>
        {view && (
          <span className="facts">
            Each bar is{" "}
            {view.periodMs < 3_600_000
              ? `${view.periodMs / 60_000} min`
              : durationText(view.periodMs)}
            . Work is counted when it ends.
          </span>
        )}
      </div>
      {!!view?.unread && (
        <p className="banner" role="status">
          {countText(view.unread)} sessions are still being read, so these figures are too low.
        </p>
      )}
      {view?.limit && (
        <p className="banner">
          Only the {countText(view.limit.sessions)} sessions that were last active are counted, so
          the figures before {whenText(view.limit.since)} are too low.
        </p>
      )}
      {error && <Empty title={error} />}
      {view && (
        <div className="sheet">
          <Charts view={view} tool={tool} />
          <Tools view={view} route={route} />
        </div>
      )}
    </div>
  );
}

function Charts({
  view: { periods, total },
  tool,
}: {
  view: ActivityView;
  tool?: string;
}): ReactNode {
  const times = periods.map(({ from }) => from);
  const of = (
    name: string,
    tone: string,
    pick: (period: Period) => number | undefined,
  ): Series => ({ name, tone, values: periods.map(pick) });
  const counts = (kind: "turns" | "calls"): Series[] => [
    of("not failed", "first", (period) => period[kind].count - period[kind].errors),
    of("failed", "failed", (period) => period[kind].errors),
  ];
  const latencies = (kind: "turns" | "calls"): Series[] => [
    of("95th percentile", "second", (period) => period[kind].p95Ms),
    of("median", "first", (period) => period[kind].medianMs),
  ];
  const inputTokens = [
    of("cached", "second", ({ cachedInputTokens }) => cachedInputTokens),
    of(
      "not cached",
      "first",
      ({ inputTokens, cachedInputTokens = 0 }) => inputTokens - cachedInputTokens,
    ),
  ];
  const outputTokens = [
    of("reasoning", "second", ({ reasoningTokens }) => reasoningTokens),
    of("reply", "first", ({ outputTokens, reasoningTokens = 0 }) => outputTokens - reasoningTokens),
  ];
  const errors = [
    of("turns", "failed", ({ turns }) => turns.errors),
    of("calls", "waiting", ({ calls }) => calls.errors),
  ];
  const calls = tool ? `Calls of ${tool}` : "Tool calls";
  const adding = { times, isStacked: true, format: countText, formatMark: compact };
  const timing = { times, format: durationText };
  return (
    <div className="figures">
      <Bars
        title="Turns"
        total={countText(total.turns.count)}
        series={counts("turns")}
        {...adding}
      />
      <Bars
        title="Length of a turn"
        total={timeText(total.turns.medianMs)}
        unit="median"
        series={latencies("turns")}
        {...timing}
      />
      <Bars
        title="Errors"
        total={countText(total.turns.errors + total.calls.errors)}
        series={errors}
        {...adding}
      />
      <Bars
        title="Tokens in"
        total={countText(total.inputTokens)}
        unit={shareText(total.cachedInputTokens, total.inputTokens, "cached")}
        series={inputTokens}
        {...adding}
      />
      <Bars
        title="Tokens out"
        total={countText(total.outputTokens)}
        unit={shareText(total.reasoningTokens, total.outputTokens, "reasoning")}
        series={outputTokens}
        {...adding}
      />
      {total.cost !== undefined && (
        <Bars
          title="Cost"
          total={costText(total.cost)}
          series={[of("cost", "first", ({ cost }) => cost)]}
          times={times}
          format={costText}
          leastTop={0.0002}
        />
      )}
      <Bars
        title={calls}
        total={countText(total.calls.count)}
        series={counts("calls")}
        {...adding}
      />
      <Bars
        title={`${calls}: latency`}
        total={timeText(total.calls.medianMs)}
        unit="median"
        series={latencies("calls")}
        {...timing}
      />
    </div>
  );
}

function Tools({
  view: { tools, moreTools, model },
  route,
}: {
  view: ActivityView;
  route: PageRoute;
}): ReactNode {
  const chosen = route.options?.tool;
  const cells = ({ count, errors, medianMs, p95Ms }: Tally): ReactNode => (
    <>
      <td>{countText(count)}</td>
      <td className={errors > 0 ? "error" : "quiet"}>{countText(errors)}</td>
      <td>{timeText(medianMs)}</td>
      <td>{timeText(p95Ms)}</td>
    </>
  );
  return (
    <section className="tile" aria-label="By tool">
      <table>
        <thead>
          <tr>
            {["Tool", "Calls", "Errors", "Median", "95th percentile"].map((name) => (
              <th key={name}>{name}</th>
            ))}
          </tr>
        </thead>
        <tbody>
          {tools.map(({ name, ...tally }) => (
            <tr key={name} aria-current={name === chosen}>
              <th>
                <a href={hrefOf(withOptions(route, { tool: name === chosen ? "" : name }))}>
                  {name}
                </a>
              </th>
              {cells(tally)}
            </tr>
          ))}
          <tr>
            <th className="quiet">the model</th>
            {cells(model)}
          </tr>
        </tbody>
      </table>
      {moreTools > 0 && <p className="quiet">{moreTools} tools with fewer calls are left out.</p>}
    </section>
  );
}
