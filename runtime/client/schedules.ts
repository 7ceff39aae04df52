// A client's operations on schedules. A change is a request to the supervisor. A listing reads the stream of
// schedules, and each firing's session for its outcome.
import { setTimeout as sleep } from "node:timers/promises";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject, type Json } from "../../protocol/json.ts";
import { checkOwner, systemCalls } from "../../protocol/names.ts";
import { readTurnStatus } from "../../store/session/requests/turn-status.ts";
import type { Transcript } from "../../store/stream/transcript.ts";
import { type Firing, readSchedules, type Schedule } from "../../store/system/schedules.ts";
import { slotAfter } from "../../supervision/schedules/slots.ts";
import type { FiringInfo, ScheduleInfo, ScheduleOptions } from "../api/schedule-types.ts";
import type { Client } from "./client.ts";

const pollMs = 50;
const maxSendMs = 60_000;

export async function createSchedule(
  client: Client,
  name: string,
  options: ScheduleOptions,
): Promise<void> {
  const [{ schedule, scheduleName }, { validateConfig }] = await Promise.all([
    import("../config/unattended/schedules.ts"),
    import("../config/validate.ts"),
  ]);
  const given =
    isObject(options) && options.at instanceof Date
      ? { ...options, at: options.at.toJSON() }
      : options;
  let request: object;
  try {
    const locate = (): string => "That schedule cannot be used";
    const definition = validateConfig(schedule, given, locate);
    const { agent } = definition.profile;
    if (agent !== undefined && !client.joined.agents?.some((each) => each.name === agent))
      throw new Error(
        `${locate()}: the config's "agents" has no ${JSON.stringify(agent.slice(0, 80))}.`,
      );
    request = { op: "set", name: validateConfig(scheduleName, name, locate), definition };
  } catch (error) {
    throw new LogosError("bad_usage", messageOf(error));
  }
  await client.ask(systemCalls.schedule, request as Json);
}

/** The supervisor answers once the firing is recorded, and sends it by itself. The stream says when it has. */
export async function runSchedule(
  client: Client,
  name: string,
): Promise<{ session: string; key: string }> {
  const { session, key } = (await client.ask(systemCalls.schedule, { op: "run", name })) as Firing;
  for (const deadline = Date.now() + maxSendMs; Date.now() < deadline; await sleep(pollMs)) {
    const { recent = [] } = (await readSchedules(client.transcript)).schedules.get(name) ?? {};
    const firing = recent.find((each): each is Firing => "key" in each && each.key === key);
    if (firing?.error)
      throw new LogosError(
        "event_refused",
        `Session "${session}" refused the prompt. ${firing.error}`,
      );
    if (!firing || firing.sent) return { session, key };
  }
  throw new LogosError(
    "timeout",
    `The firing is recorded, and has yet to reach session "${session}". \`logos logs supervisor\` says why.`,
  );
}

export async function listSchedules(
  transcript: Transcript,
  { owner, firings = 10 }: { owner?: string; firings?: number } = {},
): Promise<ScheduleInfo[]> {
  if (owner !== undefined) checkOwner(owner);
  if (!Number.isInteger(firings) || firings < 0)
    throw new LogosError("bad_usage", '"firings" must be a whole number.');
  const infos: ScheduleInfo[] = [];
  for (const schedule of (await readSchedules(transcript)).schedules.values())
    if (owner === undefined || owner === schedule.definition.profile.owner)
      infos.push(await describeSchedule(transcript, schedule, firings));
  return infos;
}

export async function describeSchedule(
  transcript: Transcript,
  { name, source, definition, after, paused, recent }: Schedule,
  count: number,
): Promise<ScheduleInfo> {
  const {
    cron,
    timezone,
    at,
    prompt,
    profile: { owner },
  } = definition;
  const firings: FiringInfo[] = [];
  for (const each of recent.toReversed().slice(0, count))
    firings.push(await describeSlot(transcript, each));
  const next = paused ? undefined : slotAfter(definition, after);
  return JSON.parse(
    JSON.stringify({ name, source, cron, timezone, at, prompt, owner, paused, next, firings }),
  );
}

async function describeSlot(
  transcript: Transcript,
  each: Schedule["recent"][number],
): Promise<FiringInfo> {
  if ("skipped" in each)
    return { slot: each.slot, outcome: each.skipped === "missed" ? "missed" : "overlapped" };
  const { sent, ...firing } = each;
  const status = await readTurnStatus(transcript, firing.session, firing.key);
  if (status.outcome !== "gone") return { ...firing, error: undefined, ...status };
  return { ...firing, outcome: firing.error ? "refused" : sent ? "gone" : "queued" };
}
