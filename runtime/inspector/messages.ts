// The messages between the page and the inspector. Both ship together, so none of this is public.
import { z } from "zod";
import { streamNamePattern } from "../../protocol/names.ts";
import type { Patch } from "../../store/chart/patch.ts";
import type { UndoReport } from "../../store/session/entries.ts";
import type { ChartView } from "./views/charts.ts";
import type { SessionView } from "./views/session.ts";
import type { SessionsView } from "./views/sessions.ts";
import type { ShownView } from "./views/shown.ts";
import type { StatusView } from "./views/status.ts";
import type { ProcessView } from "./views/system.ts";
import type { TimelineView } from "./views/timeline.ts";

/** A time in the past. Without one, a view is live. */
const at = z.number().optional();
const node = z.string().max(200);
const session = z.string().regex(streamNamePattern, "That is not the id of a session.");
const seq = z.int().min(0);
const view = <const Name extends string, Shape extends z.ZodRawShape>(name: Name, shape: Shape) =>
  z.object({ view: z.literal(name), ...shape });
const action = <const Name extends string, Shape extends z.ZodRawShape>(name: Name, shape: Shape) =>
  z.object({ do: z.literal(name), ...shape });

export const querySchema = z.discriminatedUnion("view", [
  view("status", { at }),
  view("system", { at }),
  view("output", { node }),
  view("charts", { at, node }),
  view("sessions", { at, filter: node }),
  view("session", { at, session }),
  view("shown", { at, session, seq: seq.optional() }),
  view("timeline", { at, events: z.int().min(10).max(2000) }),
]);

export const actionSchema = z.discriminatedUnion("do", [
  action("seek", { index: seq }),
  action("seekFault", { at, by: z.literal([-1, 1]) }),
  action("read", { session, seq }),
  action("kill", { pid: z.int(), machine: z.string().max(63).optional() }),
  action("restart", { node }),
  action("swap", { node, file: z.string().optional() }),
  action("prompt", { session: session.optional(), text: z.string() }),
  action("send", { session, event: z.string() }),
  action("decide", {
    session,
    of: session,
    seq,
    approved: z.boolean(),
    reason: z.string().optional(),
  }),
  action("resume", { session }),
  action("cancel", { session }),
  action("undo", { session, to: seq, dryRun: z.boolean(), plan: z.string().optional() }),
  action("fork", { session, seq: seq.optional() }),
]);

export type Query = z.infer<typeof querySchema>;
export type Action = z.infer<typeof actionSchema>;

export interface Views {
  status: StatusView;
  system: ProcessView[];
  output: string;
  charts: ChartView[];
  sessions: SessionsView;
  session: SessionView;
  shown: ShownView;
  timeline: TimelineView;
}

/** The actions' results. Any other action returns nothing, and a seek that finds no event, null. */
export interface Results {
  seek: number | null;
  seekFault: number | null;
  read: string;
  prompt: string;
  /** `plan` names the calls that it lists, for the undo that confirms a dry run. */
  undo: UndoReport & { plan: string };
  fork: string;
}

/**
 * A message from the page. A `watch` replaces any with the same id, or ends it if it has no query.
 */
export type PageMessage = { id: number } & (
  | { type: "watch"; query?: Query }
  | { type: "act"; action: Action }
);

export type InspectorMessage =
  | { type: "view"; id: number; patch: Patch[] }
  | { type: "done"; id: number; result: unknown }
  | { type: "failed"; id: number; error: string };
