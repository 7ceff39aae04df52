// Every view that the page can watch: the fields of its query, and the function that builds it. To add
// one, add a row to `views`. The page then gets it, typed, from `useView`.
import { z } from "zod";
import { streamNamePattern } from "../../../protocol/names.ts";
import type { Registry } from "../../../protocol/routing/registry.ts";
import { sessionStatuses } from "../../../store/index/summary.ts";
import type { History } from "../history/history.ts";
import type { Project } from "../project.ts";
import { activityView, ranges } from "./activity.ts";
import { chartsView } from "./charts.ts";
import { inboxView } from "./inbox.ts";
import { schedulesView } from "./schedules.ts";
import { sessionView } from "./session.ts";
import { familyView, sessionsView } from "./sessions.ts";
import { shownView } from "./shown.ts";
import { statusView } from "./status.ts";
import { stepsView } from "./steps.ts";
import { outputView, processesAt, systemView } from "./system.ts";
import { timelineView } from "./timeline.ts";

/** The present is the `time` Infinity, so live and past views share code. */
type Source = Project & { history: History; time: number; table?: Registry };

export const fields = {
  /** A time in the past. Without one, a view is live. */
  at: z.number().optional(),
  node: z.string().max(200),
  session: z.string().regex(streamNamePattern, "That is not the id of a session."),
  seq: z.int().min(0),
};
const { at, node, session, seq } = fields;

const filter = z.object({
  search: z.string().max(200).optional(),
  states: z.array(z.enum(sessionStatuses)).optional(),
  parent: z.null().optional(),
  owner: z.string().max(1000).optional(),
  agent: z.string().max(1000).optional(),
  updatedSince: z.number().optional(),
  after: z.tuple([z.number(), session]).optional(),
});
const range = z.enum(Object.keys(ranges) as [keyof typeof ranges]);

function view<Shape extends z.ZodRawShape, Result>(
  shape: Shape,
  build: (query: z.output<z.ZodObject<Shape>>, source: Source) => Result,
) {
  return { schema: z.object(shape), build };
}

const views = {
  status: view({ at }, (_, source) => statusView(source.history, source, source.time)),
  system: view({ at }, (_, { history, home, time, table }) =>
    systemView(history, home, time, table),
  ),
  output: view({ node }, ({ node }, { home }) => outputView(home, node)),
  charts: view({ at, node }, ({ node }, { history, home, time }) =>
    chartsView(history, node, processesAt(history, home, time).get(node), time),
  ),
  steps: view({ at, session }, ({ session }, { history, time }) =>
    stepsView(history, session, time),
  ),
  sessions: view({ at, filter }, ({ filter }, { history, time }) =>
    sessionsView(history, filter, time),
  ),
  family: view({ at, session }, ({ session }, { history, time }) =>
    familyView(history, session, time),
  ),
  session: view({ at, session }, ({ session }, { history, home, time }) =>
    sessionView(history, session, processesAt(history, home, time), time),
  ),
  shown: view({ at, session, seq: seq.optional() }, ({ session, seq }, { history, time }) =>
    shownView(history, session, { upTo: seq, time }),
  ),
  inbox: view({ at }, (_, { history }) => inboxView(history)),
  schedules: view(
    { search: z.string().max(1000).optional(), opened: z.string().optional() },
    (query, { history }) => schedulesView(history, query),
  ),
  activity: view({ range, tool: node.optional() }, ({ range, tool }, { history }) =>
    activityView(history, range, tool),
  ),
  timeline: view({ at, events: z.int().min(10).max(2000) }, ({ events }, { history, home, time }) =>
    timelineView(history, home, events, time),
  ),
};

type Name = keyof typeof views;

export type Query = { [N in Name]: { view: N } & z.output<(typeof views)[N]["schema"]> }[Name];
export type Views = { [N in Name]: Awaited<ReturnType<(typeof views)[N]["build"]>> };

export function checkQuery(given: unknown): Query {
  const { view } = z.object({ view: z.enum(Object.keys(views) as [Name]) }).parse(given);
  return { ...views[view].schema.parse(given), view } as Query;
}

export async function buildView(
  query: Query,
  project: Project,
  history: History,
  table?: Registry,
): Promise<unknown> {
  const time = ("at" in query ? query.at : undefined) ?? Infinity;
  return views[query.view].build(query as never, { ...project, history, time, table });
}
