// Says when a schedule is due, as the guide describes it, by reading a zone's clock every quarter of an
// hour. It shares no code with the scheduler or its cron library.

/** With no `hour`, the schedule is for every hour. `minute` is a multiple of 15. */
export type Times = { timezone: string; hour?: number; minute: number };

const quarterMs = 900_000;
const dayMs = 86_400_000;
const formats = new Map<string, Intl.DateTimeFormat>();

/** Returns the slots between two times, the first of which is on a quarter of an hour. */
export function slotsBetween(
  { timezone, hour, minute }: Times,
  from: number,
  to: number,
): number[] {
  const slots: number[] = [];
  const timeOfDay = ((hour ?? 0) * 60 + minute) * 60_000;
  let latest = localTime(timezone, from);
  for (let time = from + quarterMs; time <= to; time += quarterMs) {
    const local = localTime(timezone, time);
    // A daily time is due when the clock first shows it or passes it, so once on every day.
    const isDue =
      hour === undefined
        ? new Date(local).getUTCMinutes() === minute
        : Math.floor((local - timeOfDay) / dayMs) > Math.floor((latest - timeOfDay) / dayMs);
    if (isDue) slots.push(time);
    latest = Math.max(latest, local);
  }
  return slots;
}

/** Returns what the zone's clock shows, as if that were a time in UTC. */
function localTime(timeZone: string, time: number): number {
  const format =
    formats.get(timeZone) ??
    new Intl.DateTimeFormat("sv", { timeZone, dateStyle: "short", timeStyle: "short" });
  formats.set(timeZone, format);
  return Date.parse(`${format.format(time).replace(" ", "T")}Z`);
}
