import { LogosError } from "../../../protocol/errors.ts";
import { describeState } from "../../../store/chart/persisted-chart.ts";
import type { SessionSummary } from "../../../store/index/summary.ts";
import type { SessionInfo, SessionListOptions, SessionPage } from "../../api/types.ts";
import { type Annotate, listAllSessions, listSessions } from "../../client/session-list.ts";
import { costText } from "../../render/usage.ts";
import { numberOf } from "../flags.ts";
import { counted, oneLine, printErr, printJson, printTable, utc } from "../output.ts";
import { type CommonOptions, describeStorage, transcriptOf, warnIfElsewhere } from "../project.ts";
import { exitDespiteUserCode } from "../user-code.ts";
import type { ChartCheck } from "./chart-check.ts";

type ListFlags = Partial<
  Record<"search" | "state" | "owner" | "agent" | "since" | "before" | "limit" | "cursor", string>
> & {
  /** `--no-parent` gives false. */
  parent?: string | false;
};

/** Lists all the sessions that match, oldest first. With `--limit` or `--cursor`, it lists one page. */
export async function sessions(options: CommonOptions & ListFlags): Promise<void> {
  const { search, state, owner, agent, parent, limit, cursor } = options;
  const filters: SessionListOptions = {
    search,
    owner,
    agent,
    state: state?.split(",") as SessionInfo["state"][] | undefined,
    parent: parent === false ? null : parent,
    since: timeOf("--since", options.since),
    before: timeOf("--before", options.before),
  };
  warnIfElsewhere(options);
  const transcript = await transcriptOf(options);
  const isPaged = limit !== undefined || cursor !== undefined;
  let charts: ChartCheck | undefined;
  const annotate: Annotate = async (summary) => {
    if (!mayNeedMigration(summary)) return undefined;
    charts ??= new (await import("./chart-check.ts")).ChartCheck(transcript, options);
    return { wouldStop: await charts.check(summary) };
  };
  const page: SessionPage = isPaged
    ? await listSessions(transcript, { ...filters, limit: numberOf(limit), cursor }, annotate)
    : { sessions: await listAllSessions(transcript, filters, annotate) };
  if (charts) exitDespiteUserCode();
  if (options.json) return printJson(isPaged ? page : page.sessions);
  if (page.sessions.length > 0) printSessions(page.sessions);
  else {
    const isFiltered = [cursor, ...Object.values(filters)].some((each) => each !== undefined);
    printErr(
      `There are no ${isFiltered ? "such " : ""}sessions in ${await describeStorage(options)}.`,
    );
  }
  if (page.next) printErr(`There are older ones. List them with --cursor ${page.next}`);
}

/** The built-in loop, whose version is 0, needs no migration between turns. Nor does a sub-agent. */
function mayNeedMigration({ state, value, machine, parent }: SessionSummary): boolean {
  if (value === undefined || /^(done|damaged|unreadable)$/.test(state)) return false;
  const isInTurn = /^(unfinished|waiting|held)$/.test(state);
  return isInTurn || (parent === undefined && !machine?.startsWith("0:"));
}

type Row = SessionInfo & { wouldStop?: string };

/** An optional column is left out if it would be empty. */
const columns: { title: string; isOptional?: true; cell(row: Row): string | number }[] = [
  { title: "ID", cell: ({ id }) => id },
  { title: "OWNER", isOptional: true, cell: ({ owner = "" }) => oneLine(owner, 30) },
  { title: "AGENT", isOptional: true, cell: ({ agent = "" }) => agent },
  {
    title: "STATE",
    cell: ({ state, wouldStop }) =>
      wouldStop && state !== "held" ? `${state}, would stop` : state,
  },
  { title: "CHART", cell: ({ value = {} }) => oneLine(describeState(value), 30) },
  { title: "TURNS", cell: ({ turns }) => turns },
  { title: "TOKENS IN", cell: ({ usage }) => usage.inputTokens },
  { title: "TOKENS OUT", cell: ({ usage }) => usage.outputTokens },
  {
    title: "COST",
    isOptional: true,
    cell: ({ usage: { cost } }) => (cost === undefined ? "" : costText(cost)),
  },
  {
    title: "UPDATED (UTC)",
    cell: ({ updatedAt }) => (updatedAt ? utc(updatedAt).slice(0, 19) : ""),
  },
  {
    title: "FIRST PROMPT",
    cell: ({ firstPrompt, actorId }) =>
      oneLine(actorId ? `${actorId}: ${firstPrompt}` : firstPrompt, 40),
  },
];

function printSessions(rows: Row[]): void {
  const shown = columns.filter(({ isOptional, cell }) => !isOptional || rows.some(cell));
  printTable([
    shown.map(({ title }) => title),
    ...rows.map((row) => shown.map(({ cell }) => cell(row))),
  ]);
  const unread = rows.filter(({ state }) => state === "damaged" || state === "unreadable");
  for (const reason of new Set(unread.map(({ reason }) => reason))) printErr(`warning: ${reason}`);
  const stops = rows.flatMap(({ wouldStop }) => wouldStop ?? []);
  for (const reason of new Set(stops)) {
    const sessions = counted(stops.filter((each) => each === reason).length, "session");
    printErr(`warning: The agent as it is now would stop ${sessions}. ${reason}`);
  }
}

/** A time with no zone is in UTC, as the table's are. */
function timeOf(flag: string, given: string | undefined): number | undefined {
  if (given === undefined) return undefined;
  const [, day, clock = "00:00", zone = "Z"] =
    /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d:\d\d)?)?$/.exec(given) ??
    [];
  const time = Date.parse(`${day}T${clock}${zone}`);
  if (day && !Number.isNaN(time)) return time;
  throw new LogosError(
    "bad_usage",
    `${flag} takes a time in UTC, such as 2030-01-31 or 2030-01-31T09:00.`,
  );
}
