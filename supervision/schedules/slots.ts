// Computes when a schedule is due, and which of its slots fire. Nothing here reads a clock or does I/O.
import { Cron } from "croner";
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import type { Schedule, ScheduleDefinition } from "../../store/system/schedules.ts";

type Timing = Pick<ScheduleDefinition, "cron" | "timezone" | "at">;

/** `fire` is oldest first. `skippedUpTo` is the last of the missed slots that do not fire, if there are any. */
export type DueSlots = { fire: number[]; skippedUpTo?: number };

/** More slots than this are left for the next pass. */
const maxSlotsAtOnce = 1000;
const parsed = new BoundedMap<string, Cron>(1000);

/**
 * Returns the first slot after a time. A time of day that a clock change skips fires just after the change,
 * and one that it repeats fires once, unless the pattern is for every hour. Throws if the pattern or the time zone is not valid.
 */
export function slotAfter(
  { cron, timezone = "UTC", at }: Timing,
  after: number,
): number | undefined {
  if (cron === undefined) return at !== undefined && at > after ? at : undefined;
  // Without a function to call, a `Cron` sets no timer.
  const pattern = parsed.get(`${timezone} ${cron}`) ?? new Cron(cron, { timezone });
  parsed.set(`${timezone} ${cron}`, pattern);
  return pattern.nextRun(new Date(after))?.getTime();
}

/** A slot is _missed_ once it is more than `graceMs` late. A later one fires whatever `missed` says. */
export function dueSlots(
  { definition, after }: Pick<Schedule, "definition" | "after">,
  now: number,
): DueSlots {
  const { missed, maxMissed, graceMs } = definition;
  const missedUpTo = Math.max(now - graceMs - 1, after);
  const inTime = slotsWithin(definition, missedUpTo, now, maxSlotsAtOnce);
  // The latest slot may be one that is in time, and then no missed one is.
  const count = missed === "all" ? maxMissed : missed === "latest" && inTime.length === 0 ? 1 : 0;
  const last = lastSlots(definition, after, missedUpTo, count + 1);
  const skippedUpTo = last.length > count ? last.shift() : undefined;
  return { fire: [...last, ...inTime], skippedUpTo };
}

function slotsWithin(timing: Timing, after: number, upTo: number, limit = Infinity): number[] {
  const slots: number[] = [];
  for (
    let slot = slotAfter(timing, after);
    slot !== undefined && slot <= upTo && slots.length < limit;
    slot = slotAfter(timing, slot)
  )
    slots.push(slot);
  return slots;
}

/** Looks back from `upTo` in growing steps, since a long outage may have missed millions of slots. */
function lastSlots(timing: Timing, after: number, upTo: number, count: number): number[] {
  let slots: number[] = [];
  for (let [end, stepMs] = [upTo, 1000]; end > after && slots.length < count; stepMs *= 2) {
    const start = Math.max(end - stepMs, after);
    slots = [...slotsWithin(timing, start, end), ...slots];
    end = start;
  }
  return slots.slice(-count);
}
