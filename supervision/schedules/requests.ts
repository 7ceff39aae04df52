// Turns a request about a schedule into the entries that carry it out, for `Scheduler`. Every request is safe
// to repeat, since a client sends it again if the supervisor dies.
import { isDeepStrictEqual } from "node:util";
import { LogosError } from "../../protocol/errors.ts";
import { digestOfValue } from "../../store/session/conversation/context.ts";
import type {
  Firing,
  Schedule,
  ScheduleBody,
  ScheduleDefinition,
  ScheduleSource,
  ScheduleState,
} from "../../store/system/schedules.ts";

/** The arguments of `logos:schedule`. `maxReminders` is the most that the definition's owner may have. */
export type ScheduleRequest =
  | { op: "sync" }
  | { op: "set"; name: string; definition: ScheduleDefinition; maxReminders?: number }
  | { op: "remove" | "pause" | "resume" | "run"; name: string }
  | { op: "resumeAll" }
  /** Answers with an owner's reminders that have yet to fire. */
  | { op: "reminders"; owner?: string };

const maxSchedules = 20_000;

export function entriesFor(
  state: ScheduleState,
  request: ScheduleRequest,
  id: string,
  now: number,
): ScheduleBody[] {
  if (request.op === "sync" || request.op === "reminders") return [];
  if (request.op === "resumeAll")
    return [...state.schedules.values()].flatMap((each) => resume(each, now));
  const { name } = request;
  const schedule = state.schedules.get(name);
  if (schedule?.source === "config" && (request.op === "set" || request.op === "remove"))
    throw new LogosError(
      "conflict",
      `The schedule "${name}" is the config's. Change it there, or pause it.`,
    );
  if (request.op === "set") {
    const { definition, maxReminders } = request;
    if (!schedule) assertRoom(state, definition, maxReminders);
    return set(
      schedule,
      { name, definition, source: maxReminders === undefined ? "api" : "reminder" },
      now,
    );
  }
  if (request.op === "remove") return schedule ? [{ type: "schedule.removed", name }] : [];
  if (!schedule)
    throw new LogosError(
      "unknown_schedule",
      `There is no schedule "${name}". List them with \`logos schedules\`.`,
    );
  if (request.op === "pause")
    return schedule.paused === "by hand" ? [] : [{ type: "schedule.paused", name }];
  if (request.op === "resume") return resume(schedule, now);
  const isRepeat = schedule.recent.some(
    (each) => "key" in each && each.key === manualKey(name, id),
  );
  return isRepeat ? [] : [{ type: "slot", name, ...firingOf(schedule, now, id) }];
}

/** Returns the entries that bring the stream into line with the config's `schedules`. */
export function entriesForConfig(
  state: ScheduleState,
  configured: Map<string, ScheduleDefinition>,
  now: number,
  isServing: boolean,
): ScheduleBody[] {
  const gone = [...state.schedules.values()].filter(
    ({ name, source }) => source === "config" && !configured.has(name),
  );
  return [
    ...gone.map(({ name }): ScheduleBody => ({ type: "schedule.removed", name })),
    ...[...configured].flatMap(([name, definition]): ScheduleBody[] => {
      const old = state.schedules.get(name);
      const given = { name, definition, source: "config" } as const;
      if (isServing) return set(old?.unstarted ? undefined : old, given, now);
      const isUnstarted = definition.cron && (!old || old.unstarted);
      return set(old, given, now).map((entry) =>
        isUnstarted ? { ...entry, unstarted: true } : entry,
      );
    }),
  ];
}

/** A slot's session and key follow from the schedule and the time, so they are the same for whoever fires it. */
export function firingOf({ name, definition }: Schedule, slot: number, manualId?: string): Firing {
  const time = new Date(slot).toISOString();
  const own = `${name}-${time.slice(0, 19).replace(/[-:]/g, "").replace("T", "-")}`;
  if (manualId === undefined)
    return { slot, session: definition.session ?? own, key: `schedule ${name} ${time}` };
  const suffix = digestOfValue(manualId)
    .replace(/[^a-z\d]/gi, "")
    .slice(0, 6)
    .toLowerCase();
  return {
    slot,
    session: definition.session ?? `${own}-${suffix}`,
    key: manualKey(name, manualId),
    manual: true,
  };
}

export function manualKey(name: string, id: string): string {
  return `schedule ${name} run ${id}`;
}

export function remindersOf({ schedules }: ScheduleState, owner: string | undefined): Schedule[] {
  return [...schedules.values()].filter(
    ({ source, definition }) => source === "reminder" && definition.profile.owner === owner,
  );
}

/** A schedule that is set again as it is goes on as before. One with new times has no slots in the past. */
function set(
  old: Schedule | undefined,
  given: { name: string; definition: ScheduleDefinition; source: ScheduleSource },
  now: number,
): ScheduleBody[] {
  // The stream holds JSON, which has no undefined.
  const definition: ScheduleDefinition = JSON.parse(JSON.stringify(given.definition));
  if (old?.source === given.source && isDeepStrictEqual(old.definition, definition)) return [];
  const timesOf = ({ cron, timezone, at }: ScheduleDefinition): string =>
    [cron, timezone, at].join();
  const keepsTimes = old && timesOf(old.definition) === timesOf(definition);
  // The `after` of a single time lies just before that time, which may be far ahead.
  const firedUpTo = old?.definition.cron ? old.after : 0;
  // A single time that has passed is a missed slot, so `missed` says whether it fires.
  const start = definition.at === undefined ? Math.max(firedUpTo, now) : definition.at - 1;
  return [{ type: "schedule.set", ...given, definition, after: keepsTimes ? old.after : start }];
}

/** The slots of a pause never fire, except for the one time of a schedule that has no other. */
function resume({ name, paused, after, definition }: Schedule, now: number): ScheduleBody[] {
  return paused
    ? [{ type: "schedule.resumed", name, after: definition.cron ? Math.max(after, now) : after }]
    : [];
}

function assertRoom(
  state: ScheduleState,
  { profile }: ScheduleDefinition,
  maxReminders = Infinity,
): void {
  if (state.schedules.size >= maxSchedules)
    throw new LogosError("too_large", `There are already ${maxSchedules} schedules and reminders.`);
  if (maxReminders < Infinity && remindersOf(state, profile.owner).length >= maxReminders)
    throw new LogosError(
      "too_large",
      `This user already has ${maxReminders} reminders, which is the most. Cancel one first.`,
    );
}
