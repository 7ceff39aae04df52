// The schema of a schedule, for the config's `schedules` and for `logos.createSchedule`.
import { z } from "zod";
import { messageOf } from "../../../protocol/errors.ts";
import { streamNamePattern, streamNameRule } from "../../../protocol/names.ts";
import type { ScheduleDefinition } from "../../../store/system/schedules.ts";
import { slotAfter } from "../../../supervision/schedules/slots.ts";
import { count, profileKeys } from "../values.ts";

/** A new session's id is the name and then the slot's time, and must fit in 64 characters. */
export const scheduleName = z
  .string()
  .regex(
    /^[A-Za-z0-9][\w-]{0,39}$/,
    "a schedule's name is 1 to 40 letters, digits, dashes and underscores",
  );

export const schedule = z
  .strictObject({
    /** When it fires: five fields, or six with the seconds first. Give this or `at`. */
    cron: z.string().optional(),
    /** The time zone of `cron`, such as "Europe/Oslo". The default is "UTC". */
    timezone: z.string().optional(),
    /** The one time at which it fires, such as "2030-01-31T09:00:00Z". */
    at: z.iso
      .datetime({
        offset: true,
        error: 'expected a time with its zone, such as "2030-01-31T09:00:00Z"',
      })
      .optional(),
    /** `{{slot}}` in it becomes the time at which the firing was due. */
    prompt: z.string().max(16_000).regex(/\S/, "it is empty"),
    /** The session that all firings share. By default each has a new one. */
    session: z.string().regex(streamNamePattern, streamNameRule).optional(),
    ...profileKeys,
    /** Which slots still fire once they are `graceMs` late. The default is "latest". */
    missed: z.enum(["skip", "latest", "all"]).default("latest"),
    /** The most missed slots that "all" fires, up to 1,000. The default is 100. */
    maxMissed: count.max(1000).default(100),
    /** How late a slot may be before it is missed, in milliseconds. The default is 60,000. */
    graceMs: count.min(1000).default(60_000),
    /** What a slot does while the last firing's turn is unfinished. The default is "allow". */
    overlap: z.enum(["allow", "skip", "wait"]).default("allow"),
  })
  .check(({ value, issues }) => {
    const [key, message] = flawIn(value) ?? [];
    if (message) issues.push({ code: "custom", input: value, path: key ? [key] : [], message });
  })
  .transform(({ at, agent, owner, metadata, tools, ...rest }) => {
    const definition = {
      ...rest,
      at: at && Date.parse(at),
      profile: { agent, owner, metadata, tools },
    };
    return definition as ScheduleDefinition;
  });

function flawIn({
  cron,
  timezone,
  at,
}: {
  cron?: string;
  timezone?: string;
  at?: string;
}): [key: string, message: string] | undefined {
  if ((cron === undefined) === (at === undefined)) return ["", 'give either "cron" or "at"'];
  if (cron === undefined)
    return timezone === undefined ? undefined : ["timezone", '"at" has its own zone'];
  try {
    new Intl.DateTimeFormat("en", { timeZone: timezone });
  } catch {
    return ["timezone", 'expected a time zone such as "Europe/Oslo"'];
  }
  // The parser would also take a date, or a seventh field for the year.
  if (!/^\s*(@[a-z]+|[^\s:]+(\s+[^\s:]+){4,5})\s*$/.test(cron))
    return ["cron", "expected five fields, or six with the seconds first"];
  try {
    return slotAfter({ cron, timezone }, Date.now()) === undefined
      ? ["cron", "it would never fire"]
      : undefined;
  } catch (error) {
    return ["cron", messageOf(error).replace(/^CronPattern: |\.$/g, "")];
  }
}
