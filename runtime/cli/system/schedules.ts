// `logos schedules` lists the schedules, or acts on one.
import { LogosError } from "../../../protocol/errors.ts";
import { systemCalls } from "../../../protocol/names.ts";
import { createHandle } from "../../api/facade.ts";
import type { FiringInfo, ScheduleInfo } from "../../api/schedule-types.ts";
import type { Client } from "../../client/client.ts";
import { ClientSession } from "../../client/session.ts";
import { oneLine, printErr, printJson, printTable, utc } from "../output.ts";
import type { CommonOptions } from "../project.ts";
import { showTurn } from "../sessions/show-turn.ts";
import { withClient } from "../with-client.ts";

type Options = CommonOptions & { owner?: string; all?: boolean };

const pastTenses = { pause: "is paused", resume: "is resumed", remove: "is removed" };

export async function schedules(
  action: string | undefined,
  name: string | undefined,
  options: Options,
): Promise<void> {
  const isKnown =
    action === undefined ||
    (options.all
      ? action === "resume" && !name
      : name && /^(show|pause|resume|run|remove)$/.test(action));
  if (!isKnown)
    throw new LogosError(
      "bad_usage",
      "The usage is: logos schedules [show|pause|resume|run|remove NAME], or logos schedules resume --all",
    );
  await withClient(options, "run", async (client) => {
    if (action === undefined) return list(client, options);
    if (name === undefined) {
      await client.ask(systemCalls.schedule, { op: "resumeAll" });
      return printErr("No schedule is paused.");
    }
    if (action === "show") return printFirings(await find(client, name, 10), options);
    await find(client, name, 0);
    const schedule = createHandle(client).schedule(name);
    if (action === "run") {
      const { session: id, key } = await schedule.run();
      const session = new ClientSession(client, id);
      printErr(`· session ${id}`);
      return void (await showTurn(session, options, (watch) =>
        session.wait({ ...watch, key, after: 0 }),
      ));
    }
    await schedule[action as keyof typeof pastTenses]();
    printErr(`"${name}" ${pastTenses[action as keyof typeof pastTenses]}.`);
  });
}

async function list(client: Client, { owner, json }: Options): Promise<void> {
  const all = await createHandle(client).schedules({ owner, firings: json ? 10 : 1 });
  if (json) return printJson(all);
  if (all.length === 0)
    return printErr('There are no schedules. Add one under "schedules" in the config.');
  printTable([
    ["NAME", "WHEN", "NEXT (UTC)", "LAST (UTC)", "OUTCOME", "SESSION"],
    ...all.map(({ name, cron, timezone, paused, next, firings: [last] }) => [
      name,
      cron ? `${cron} ${timezone ?? "UTC"}` : "once",
      paused ? `paused ${paused}` : timeText(next),
      ...(last ? cellsOf(last) : ["-", "-", "-"]),
    ]),
  ]);
  if (!client.joined.serving)
    printErr("warning: Schedules fire only under `logos up`, `logos serve` or a program.");
}

async function find(client: Client, name: string, firings: number): Promise<ScheduleInfo> {
  const found = (await createHandle(client).schedules({ firings })).find(
    (each) => each.name === name,
  );
  if (!found)
    throw new LogosError(
      "unknown_schedule",
      `There is no schedule ${JSON.stringify(name)}. List them with \`logos schedules\`.`,
    );
  return found;
}

function printFirings(schedule: ScheduleInfo, { json }: Options): void {
  if (json) printJson(schedule);
  else printTable([["SLOT (UTC)", "OUTCOME", "SESSION"], ...schedule.firings.map(cellsOf)]);
}

function cellsOf({ slot, outcome, error, session = "-" }: FiringInfo): string[] {
  return [timeText(slot), oneLine(error ? `${outcome}: ${error}` : outcome, 80), session];
}

function timeText(time: number | undefined): string {
  return time === undefined ? "-" : utc(time).slice(0, 19);
}
