// The messages between the page and the inspector. Both ship together, so none of this is public.
import { z } from "zod";

import type { Patch } from "../../store/chart/patch.ts";
import type { UndoReport } from "../../store/session/entries.ts";
import { fields, type Query } from "./views/views.ts";

const { at, node, session, seq } = fields;
const action = <const Name extends string, Shape extends z.ZodRawShape>(name: Name, shape: Shape) =>
  z.object({ do: z.literal(name), ...shape });

export const actionSchema = z.discriminatedUnion("do", [
  action("seek", { index: seq }),
  action("seekFault", { at, by: z.literal([-1, 1]) }),
  action("read", { session, seq, thinking: z.boolean().optional() }),
  action("stack", { node, call: node }),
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
    /** The JSON of the arguments that replace the call's, as it was typed. */
    args: z.string().optional(),
  }),
  action("settle", {
    session,
    seq,
    happened: z.boolean(),
    /** The JSON of the call's result, as it was typed. */
    result: z.string().optional(),
  }),
  action("schedule", { name: node, op: z.enum(["pause", "resume", "run"]) }),
  action("arguments", { session, seq }),
  action("resume", { session }),
  action("cancel", { session }),
  action("undo", { session, to: seq, dryRun: z.boolean(), plan: z.string().optional() }),
  action("fork", { session, seq: seq.optional() }),
]);

export type Action = z.infer<typeof actionSchema>;

/** The actions' results. Any other action returns nothing, and a seek that finds no event, null. */
export interface Results {
  seek: number | null;
  seekFault: number | null;
  read: string;
  /** The whole arguments of a call that awaits approval, as JSON to be edited. */
  arguments: string;
  /** Null if the plugin's log has no stack for the call. */
  stack: string | null;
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
