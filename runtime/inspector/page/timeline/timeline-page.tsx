import type { CSSProperties, MouseEvent, ReactNode } from "react";
import type { Lane, TimelineView } from "../../views/timeline.ts";
import { useView } from "../link.ts";
import { NothingYet } from "../parts/empty.tsx";
import { clockText, durationText, shortId } from "../parts/format.ts";
import { Scrollable } from "../parts/scrollable.tsx";
import { StateBadge, toneOf } from "../parts/state-badge.tsx";
import { go, goToTime, hrefOf, type PageRoute, withOptions } from "../route.ts";
import "./timeline.css";

const eventCounts = [30, 60, 120, 500, 2000];
const ticks = [0, 0.17, 0.34, 0.51, 0.68, 0.85];
const rowPx = 20;
/** The share of the width that the label beside a mark needs. */
const labelShare = 0.13;

export function TimelinePage({ route }: { route: PageRoute }): ReactNode {
  const { at } = route;
  const events = eventCounts.find((count) => count === Number(route.options?.events)) ?? 60;
  const { view } = useView({ view: "timeline", at, events });
  if (!view) return null;
  const { moments, lanes, cursor, before, after } = view;
  if (moments.length === 0) return <NothingYet past={false} />;
  const marked = new Set(
    ticks.flatMap((tick) => moments.find(({ x }) => x >= tick && x < tick + 0.06) ?? []),
  );
  return (
    <div className="stage">
      <div className="bar">
        <select
          aria-label="Events shown"
          value={events}
          onChange={({ target }) => go(withOptions(route, { events: target.value }))}
        >
          {eventCounts.map((count) => (
            <option key={count} value={count}>
              {count} events
            </option>
          ))}
        </select>
        <span className="facts">
          <span>
            Events {before + 1} to {before + moments.length} of {before + moments.length + after}
          </span>
          <span>Long pauses are drawn short.</span>
          {view.leavesOutSessions && (
            <span>Older and very long sessions are left out until you open them.</span>
          )}
        </span>
        <span className="legend">
          <span className="death">✕ death</span>
          <span className="death">▍failed call</span>
          <span className="recovery">▲ recovery</span>
          <span className="switch">◆ cold switch</span>
          {lanes.some(({ marks }) => marks.some(({ kind }) => kind === "outcome")) && (
            <span className="outcome">? unknown outcome</span>
          )}
          {lanes.some(({ rulings }) => rulings.length > 0) && <span className="quiet">○ hook</span>}
        </span>
      </div>
      <Scrollable className="lanes" label="Timeline">
        <div className="lane axis">
          <span />
          <div className="track">
            {[...marked].map(({ x, time }) => (
              <span key={time} className="tick" style={{ left: percent(x) }}>
                {clockText(time)}
              </span>
            ))}
          </div>
        </div>
        {lanes.map((lane) => (
          <LaneRow key={lane.id} lane={lane} moments={moments} cursor={cursor} at={at} />
        ))}
      </Scrollable>
    </div>
  );
}

type LaneProps = { lane: Lane; at?: number } & Pick<TimelineView, "moments" | "cursor">;

function LaneRow({ lane, moments, cursor, at }: LaneProps): ReactNode {
  const { id, state, states, calls, marks } = lane;
  const rows = 1 + Math.max(lane.rulings.length > 0 ? 0 : -1, ...calls.map(({ row }) => row));
  const newest = marks.findLast(({ kind }) => kind === "recovery");
  const hasRoom = (x: number): boolean =>
    !marks.some((other) => other.kind !== "switch" && other.x > x && other.x < x + labelShare) &&
    x < 1 - labelShare;
  const pick = ({ currentTarget, clientX }: MouseEvent): void => {
    const { left, width } = currentTarget.getBoundingClientRect();
    goToTime((moments.findLast(({ x }) => x <= (clientX - left) / width) ?? moments[0])?.time);
  };
  return (
    <div className="lane" data-lane={id}>
      <span className="who">
        <a href={hrefOf({ page: "system", id, at })} title={id}>
          {lane.actor ? `└ ${lane.actor}` : shortId(id, 19)}
        </a>
        {state && <StateBadge state={state} />}
      </span>
      <div
        className="track"
        style={{ height: rows * rowPx + (newest && !hasRoom(newest.x) ? 41 : 25) }}
        onPointerDown={pick}
      >
        {[...states.entries()].map(([nth, stretch]) => (
          <span
            key={nth}
            className={`life ${toneOf(stretch.state)}`}
            title={stretch.state}
            style={across(stretch)}
          />
        ))}
        {[...calls.entries()].map(([nth, { name, row, ms, failed, ...stretch }]) => (
          <span
            key={nth}
            className={failed ? "span failed" : "span"}
            title={`${name}: ${ms === undefined ? "no result yet" : durationText(ms)}`}
            style={{ ...across(stretch), top: 4 + row * rowPx }}
          >
            <span>{name}</span>
          </span>
        ))}
        {[...lane.rulings.entries()].map(([nth, { x, verdict, text }]) => (
          <span
            key={nth}
            className="hook"
            data-ruling={verdict}
            title={text}
            style={{ left: percent(x) }}
          />
        ))}
        {[...marks.entries()].map(([nth, { x, time, kind, text }]) => (
          <button
            key={nth}
            type="button"
            className={`mark ${kind}`}
            title={`${id}: ${text}`}
            aria-label={`${id}: ${text}`}
            style={{ left: percent(x) }}
            onPointerDown={(event) => event.stopPropagation()}
            onClick={() => goToTime(time)}
          >
            {{ death: "✕", recovery: "▲", switch: "◆", outcome: "?" }[kind]}
            {kind === "recovery" && hasRoom(x) && <span>{text}</span>}
            {marks[nth] === newest && !hasRoom(x) && <span className="above">{text}</span>}
          </button>
        ))}
        {at !== undefined && <span className="cursor" style={{ left: percent(cursor) }} />}
      </div>
    </div>
  );
}

function percent(share: number): string {
  return `${share * 100}%`;
}

function across({ x, to }: { x: number; to: number }): CSSProperties {
  return { left: percent(x), width: percent(to - x) };
}
