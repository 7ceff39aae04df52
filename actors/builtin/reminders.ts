// The built-in `reminders` plugin, with which an agent has itself prompted later. A reminder is a schedule with
// one slot, which the supervisor keeps and fires, so this plugin has no state.
import { hash } from "node:crypto";
import type { Bus } from "../../protocol/bus/bus.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { Caller } from "../../protocol/calls/caller.ts";
import type { Json } from "../../protocol/json.ts";
import { systemCalls, systemNodes } from "../../protocol/names.ts";
import { readProfile } from "../../store/session/profile.ts";
import { rootOf } from "../../store/session/tree.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import type { ScheduleDefinition } from "../../store/system/schedules.ts";
import { type Plugin, tool } from "../plugin/definition.ts";
import { fields, text } from "./inputs.ts";

type Reminder = { name: string; definition: ScheduleDefinition };

const maxTextChars = 1000;
const maxDelayMs = 366 * 86_400_000;
const promptStart = "[Logos] You set this reminder for {{slot}}, and it is now due: ";
const unitsMs = {
  second: 1000,
  minute: 60_000,
  hour: 3_600_000,
  day: 86_400_000,
  week: 604_800_000,
};

export function remindersPlugin(
  { maxReminders = 20, minDelayMs = 60_000 },
  bus: Bus,
  transcript: Transcript,
): Plugin {
  const caller = new Caller(bus);
  const ask = (args: object): Promise<Json> =>
    caller.ask(systemNodes.supervisor, systemCalls.schedule, args as Json);
  const remindersOf = async (owner: string | undefined): Promise<Reminder[]> =>
    (await ask({ op: "reminders", owner })) as Reminder[];
  // Each call has a reminder of its own, so no call is in the way of another's undo.
  const reversible = { effect: "reversible", keys: () => [uniqueId()] } as const;

  return {
    tools: {
      set_reminder: tool({
        description:
          "Have yourself prompted once, later, in this conversation. Use it to remind the user, or to follow something up.",
        input: fields({
          text: text("What you will be told then"),
          when: text(
            'A delay such as "20 minutes" or "2 days", or a time with its zone such as "2030-01-31T09:00+01:00"',
          ),
        }),
        ...reversible,
        anchor: (_, { key }): string => nameOf(key),
        async run({ text, when }, ctx) {
          if (ctx.session === undefined) throw new Error("only a session can set a reminder");
          if (text.length > maxTextChars)
            throw new Error(`"text" can have at most ${maxTextChars} characters`);
          const at = timeOf(when, minDelayMs);
          const session = await rootOf(transcript, ctx.session);
          // If the session has been removed by then, it is made again with the same owner and limits.
          const profile = await readProfile(transcript, session);
          const policy = {
            missed: "latest",
            maxMissed: 1,
            graceMs: 60_000,
            overlap: "allow",
          } as const;
          const definition: ScheduleDefinition = {
            at,
            prompt: promptStart + text,
            session,
            profile,
            ...policy,
          };
          await ask({ op: "set", name: nameOf(ctx.key), definition, maxReminders });
          return { id: nameOf(ctx.key), at: new Date(at).toISOString() };
        },
        undo: (name) => ask({ op: "remove", name }),
      }),
      list_reminders: tool({
        description:
          "List this user's reminders that are still to come, and give the present time.",
        effect: "read",
        run: async (_, { owner }) => ({
          now: new Date(Date.now()).toISOString(),
          reminders: (await remindersOf(owner)).map(({ name, definition: { at = 0, prompt } }) => ({
            id: name,
            at: new Date(at).toISOString(),
            text: prompt.slice(promptStart.length),
          })),
        }),
      }),
      cancel_reminder: tool({
        description: "Cancel one of this user's reminders.",
        input: fields({ id: text("The reminder's id") }),
        ...reversible,
        async anchor({ id }, { owner }): Promise<Reminder> {
          const reminder = (await remindersOf(owner)).find(({ name }) => name === id);
          if (!reminder) throw new Error("this user has no such reminder");
          return reminder;
        },
        run: ({ id }) => ask({ op: "remove", name: id }).then(() => "Cancelled."),
        // The user may have set others since, and an undo must not fail for that.
        undo: (reminder) => ask({ op: "set", ...reminder, maxReminders: Number.MAX_SAFE_INTEGER }),
      }),
    },
  };
}

function nameOf(call: string): string {
  return `reminder-${hash("sha256", call).slice(0, 16)}`;
}

function timeOf(when: string, minDelayMs: number): number {
  const now = Date.now();
  const [, amount, unit] =
    /^(?:in )?(\d+(?:\.\d+)?) ?(second|minute|hour|day|week)s?$/i.exec(when.trim()) ?? [];
  const hasZone = /^\d{4}-\d\d-\d\dT.*(Z|[+-]\d\d:\d\d)$/.test(when);
  const at = unit
    ? now + Math.round(Number(amount) * unitsMs[unit.toLowerCase() as keyof typeof unitsMs])
    : hasZone
      ? Date.parse(when)
      : Number.NaN;
  if (at - now >= minDelayMs && at - now <= maxDelayMs) return at;
  const rule = Number.isNaN(at)
    ? 'a delay such as "20 minutes", or a time with its zone'
    : `from ${minDelayMs / 1000} seconds to a year ahead`;
  throw new Error(`"when" must be ${rule}. It is now ${new Date(now).toISOString()}`);
}
