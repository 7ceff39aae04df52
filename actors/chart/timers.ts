// Sets and cancels the timers of a persisted chart, by XState's rules. Two timers with one id both fire.
// Only the later of them can be cancelled, and only until either has fired.
import { uniqueId } from "../../protocol/call-id.ts";
import {
  chartsIn,
  markTimerFired,
  type PersistedChart,
  type PersistedTimer,
} from "../../store/chart/persisted-chart.ts";

const maxTimers = 1024;

/** Returns the delay in whole milliseconds. XState would take any other value for no delay at all. */
export function checkDelay(delay: unknown, eventType: string): number {
  if (typeof delay !== "number" || !Number.isFinite(delay))
    throw new Error(`The delay of ${eventType} is ${delay}, and not a number of milliseconds.`);
  return Math.max(0, Math.ceil(delay));
}

/** Adds a timer to `chart`, which is `root` or a machine inside it. */
export function startTimer(
  root: PersistedChart,
  { timers }: PersistedChart,
  id: string | undefined,
  timer: PersistedTimer,
): void {
  for (const other of storedTimersIn(root))
    if (other.at === timer.at) timer.order = Math.max(timer.order ?? 0, (other.order ?? 0) + 1);
  if (id !== undefined) releaseId(timers, id);
  if (id !== undefined && timers[id]?.at === undefined) timers[id] = timer;
  else timers[uniqueId()] = Object.assign(timer, { id });
  if (Object.keys(timers).length > maxTimers)
    throw new Error(`It has over ${maxTimers} timers running.`);
}

export function cancelTimer({ timers }: PersistedChart, id: string): void {
  for (const key of keysWithId(timers, id)) delete timers[key];
}

/** Marks the timer that is stored under `key` as fired, and returns it. */
export function takeTimer(chart: PersistedChart, key: string): PersistedTimer {
  const timer = chart.timers[key] as PersistedTimer;
  markTimerFired(chart, key);
  releaseId(chart.timers, timer.id ?? key);
  return timer;
}

/** Marks the timers whose events are for the actor at `path`, or for any actor inside it. */
export function markRecipientGone(root: PersistedChart, path: string[]): void {
  for (const timer of storedTimersIn(root))
    if (path.every((id, depth) => id === timer.path?.[depth])) timer.gone = true;
}

function storedTimersIn(root: PersistedChart): PersistedTimer[] {
  return chartsIn(root).flatMap(([{ timers }]) => Object.values(timers));
}

function keysWithId(timers: PersistedChart["timers"], id: string): string[] {
  return Object.keys(timers).filter(
    (key) => (timers[key]?.id ?? key) === id && !timers[key]?.anonymous,
  );
}

function releaseId(timers: PersistedChart["timers"], id: string): void {
  for (const key of keysWithId(timers, id)) {
    const timer = timers[key] as PersistedTimer;
    if (timer.at !== undefined) timer.anonymous = true;
  }
}
