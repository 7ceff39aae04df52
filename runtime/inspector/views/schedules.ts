// Lists the schedules with their last firings. A firing's outcome is read from its session, so only a
// page of schedules is described, and a description is kept while it is unlikely to have changed.
import { prune } from "../../../store/session/conversation/tool-result-view.ts";
import type { Schedule } from "../../../store/system/schedules.ts";
import type { ScheduleInfo } from "../../api/schedule-types.ts";
import { describeSchedule } from "../../client/schedules.ts";
import type { History } from "../history/history.ts";

/** With `hasEarlier`, the schedule has more firings on record than are listed. */
export type ScheduleRow = ScheduleInfo & { hasEarlier: boolean };

/** `matching` counts those that the search found, listed or not, and `total` counts all. */
export type SchedulesView = { rows: ScheduleRow[]; matching: number; total: number };

type Described = { row: ScheduleRow; count: number; version: number; at: number };

const maxSchedules = 50;
const firingsListed = 3;
const firingsWhenOpened = 10;
const errorChars = 1000;
/** A description is read again after this long, in case a firing's session has been removed. */
const maxAgeMs = 5000;
const sources: Schedule["source"][] = ["config", "api", "reminder"];

/** A schedule's object is replaced at each change, which drops its description. */
const described = new WeakMap<Schedule, Described>();

/** `search` is looked for in names and owners. The schedule that is `opened` has all its firings. */
export async function schedulesView(
  history: History,
  { search = "", opened }: { search?: string; opened?: string },
): Promise<SchedulesView> {
  const all = await history.schedules();
  const wanted = search.trim().toLowerCase();
  const matching = all.filter(({ name, definition: { profile } }) =>
    [name, profile.owner].some((text) => text?.toLowerCase().includes(wanted)),
  );
  matching.sort(
    (a, b) => sources.indexOf(a.source) - sources.indexOf(b.source) || (a.name < b.name ? -1 : 1),
  );
  const rows: ScheduleRow[] = [];
  for (const schedule of matching.slice(0, maxSchedules))
    rows.push(
      await rowOf(history, schedule, schedule.name === opened ? firingsWhenOpened : firingsListed),
    );
  return { rows, matching: matching.length, total: all.length };
}

async function rowOf(
  { transcript, version }: History,
  schedule: Schedule,
  count: number,
): Promise<ScheduleRow> {
  const [known, at] = [described.get(schedule), performance.now()];
  const isRecent = known?.count === count && at - known.at < maxAgeMs;
  if (isRecent && (known.version === version || !hasUnfinishedFiring(known.row))) return known.row;
  const info = await describeSchedule(transcript, schedule, count);
  const firings = info.firings.map(({ error, ...firing }) => ({
    ...firing,
    error: error && prune(error, errorChars),
  }));
  const row = { ...info, firings, hasEarlier: schedule.recent.length > count };
  described.set(schedule, { row, count, version, at });
  return row;
}

function hasUnfinishedFiring({ firings }: ScheduleRow): boolean {
  return firings.some(({ outcome }) => /^(queued|running|waiting|held)$/.test(outcome));
}
