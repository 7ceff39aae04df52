import type { ReactNode } from "react";
import type { FiringInfo } from "../../../api/schedule-types.ts";
import type { ScheduleRow } from "../../views/schedules.ts";
import { act, useView } from "../link.ts";
import { ActionButton, DialogButton } from "../parts/buttons.tsx";
import { useSettled } from "../parts/click-guard.ts";
import { useIsPast, useNow } from "../parts/clock.ts";
import { Empty } from "../parts/empty.tsx";
import { durationText, whenText } from "../parts/format.ts";
import { StateBadge } from "../parts/state-badge.tsx";
import { hrefOf, type PageRoute, replaceRoute, withOptions } from "../route.ts";
import "./schedules.css";

const sourceTexts = { config: "from the config", api: "from a program", reminder: "a reminder" };
const explanations: Partial<Record<FiringInfo["outcome"], string>> = {
  missed: "It was noticed too late, and did not fire.",
  overlapped: "The last firing's turn was unfinished, so it did not fire.",
  gone: "Its session no longer has the turn.",
};

export function SchedulesPage({ route }: { route: PageRoute }): ReactNode {
  const { search, opened } = route.options ?? {};
  const { view, error } = useView({ view: "schedules", search, opened });
  const isSettled = useSettled(`${view?.rows.map(({ name, paused }) => `${name} ${paused}`)}`);
  if (!view) return error && <Empty title={error} />;
  const { rows, matching, total } = view;
  if (total === 0)
    return (
      <Empty title="There are no schedules.">
        <p>
          Those under <code>"schedules"</code> in the config are listed once <code>logos up</code>{" "}
          has read them. So are a program's, and agents' reminders.
        </p>
      </Empty>
    );
  return (
    <div className="sheet">
      <header>
        <h2>Schedules</h2>
        <span className="quiet">Times are in this browser's time zone.</span>
        <input
          type="search"
          aria-label="Search schedules"
          placeholder="Name or owner"
          maxLength={1000}
          defaultValue={search}
          onChange={({ target }) => replaceRoute(withOptions(route, { search: target.value }))}
        />
      </header>
      {rows.map((row) => (
        <ScheduleTile key={row.name} {...{ row, route, isSettled }} />
      ))}
      {matching === 0 && <p className="quiet">No schedule has that in its name or its owner.</p>}
      {matching > rows.length && (
        <p className="quiet">
          These are {rows.length} of {matching.toLocaleString()}. Search to find the others.
        </p>
      )}
    </div>
  );
}

/** `isSettled` is false just after the list has changed, when a click may have been aimed at another button. */
type TileProps = { row: ScheduleRow; route: PageRoute; isSettled: boolean };

function ScheduleTile({ row, route, isSettled }: TileProps): ReactNode {
  const { name, source, cron, timezone = "UTC", at, prompt, owner, paused, next, firings } = row;
  const ask = (op: "pause" | "resume" | "run") => () => act({ do: "schedule", name, op });
  const tone = paused ? "waiting" : next === undefined ? "closed" : "active";
  const isOpened = route.options?.opened === name;
  return (
    <article className={`tile ${tone}`} data-schedule={name}>
      <header>
        <strong>{name}</strong>
        <span className="next">
          {paused ? (
            `Paused ${paused}`
          ) : next === undefined ? (
            "No slot is left"
          ) : (
            <Next time={next} />
          )}
        </span>
        <div className="buttons">
          <ActionButton inert={!isSettled} run={ask(paused ? "resume" : "pause")}>
            {paused ? "Resume" : "Pause"}
          </ActionButton>
          <DialogButton label="Run now" title={`Run ${name} now`} confirm="Run" run={ask("run")}>
            <p className="text prompt">{prompt}</p>
          </DialogButton>
        </div>
      </header>
      <div className="facts">
        {cron !== undefined && (
          <span>
            <code>{cron}</code> {timezone}
          </span>
        )}
        {at !== undefined && <span>once, at {whenText(at)}</span>}
        <span>{sourceTexts[source]}</span>
        {owner !== undefined && (
          <span>
            owner{" "}
            <a href={hrefOf({ page: "sessions", options: { owner } })}>
              <bdi>{owner}</bdi>
            </a>
          </span>
        )}
      </div>
      <p className="text prompt">{prompt}</p>
      {firings.length === 0 ? (
        <p className="quiet">It has not fired yet.</p>
      ) : (
        <ul className="firings" aria-label="Its last firings">
          {firings.map((firing) => (
            <Firing key={firing.key ?? firing.slot} firing={firing} />
          ))}
        </ul>
      )}
      {(isOpened || row.hasEarlier) && (
        <a href={hrefOf(withOptions(route, { opened: isOpened ? "" : name }))}>
          {isOpened ? "Fewer firings" : "Earlier firings"}
        </a>
      )}
    </article>
  );
}

function Next({ time }: { time: number }): ReactNode {
  const leftMs = Math.max(time - useNow(), 0);
  const left = leftMs < 120_000 ? `${Math.ceil(leftMs / 1000)} s` : durationText(leftMs);
  return useIsPast(time)
    ? `Overdue since ${whenText(time)}`
    : `Next in ${left}, at ${whenText(time)}`;
}

function Firing({ firing }: { firing: FiringInfo }): ReactNode {
  const { slot, outcome, session, error, manual } = firing;
  const remark = error ?? explanations[outcome];
  return (
    <li>
      <span className="slot">{whenText(slot)}</span>
      <StateBadge state={outcome} />
      {session && <a href={hrefOf({ page: "sessions", id: session })}>{session}</a>}
      {manual && <span className="quiet">run by hand</span>}
      {remark && <span className={error ? "text error" : "quiet"}>{remark}</span>}
    </li>
  );
}
