import type { Caller, CallOptions } from "../../protocol/caller.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { sessionAddress, systemCalls, systemNodes } from "../../protocol/names.ts";
import type { ChartEvent } from "../../store/chart.ts";
import type { Decision, ModelReply, Usage } from "../../store/session-entries.ts";
import type { SessionFold } from "../../store/session-fold.ts";

/** The arguments of a call to a session. Each resolves when its turn or undo can go no further. */
export type SessionArgs =
  | { op: "prompt"; text: string }
  /** Unless `follow` is set, an event for a session that is at work resolves once it is recorded. */
  | { op: "send"; event: ChartEvent; follow?: boolean }
  /** For the session of an MCP client. It resolves to the tool's own outcome. */
  | { op: "call"; name: string; args: Json }
  | { op: "resume" }
  | ({ op: "decide"; calls: string[] } & Decision)
  | { op: "undo"; to: number; dryRun: boolean }
  /** With `request`, only that prompt or its turn. */
  | { op: "cancel"; request?: string };

/** How a turn ended. `text` is its last reply, and `output` that of a chart which has finished. */
export type TurnResult = {
  text: string;
  finish?: ModelReply["finish"];
  usage: Usage;
  output?: Json;
};

/** The turn goes on, but not in this process. Ask again once the log is past this position. */
export type Waiting = { waiting: number };

export function callSession(
  caller: Caller,
  session: string,
  id: string,
  args: SessionArgs,
  { signal, onProgress }: Pick<CallOptions, "signal" | "onProgress"> = {},
): Promise<Outcome> {
  const name = sessionAddress(session);
  // As a `read`, because a session takes each request once however often it is sent.
  const route = { node: name, effect: "read" } as const;
  // Or it would wait in the queue behind the very sub-agents that it is to stop.
  const urgent = args.op === "cancel" || args.op === "undo";
  const since = Date.now();
  const wake = (): Promise<Json> =>
    caller.ask(systemNodes.supervisor, systemCalls.wake, { session, urgent, since });
  const request = { id, name, args: { ...args, heard: caller.place } as Json };
  return caller.call(request, { route, signal, wake, onProgress });
}

/** Why a session cannot go on until a person acts, if that is so. */
export function blockageOf(fold: SessionFold): LogosError | undefined {
  const { held, calls } = fold;
  const session = fold.stream.name;
  const run = (command: string): string => `\`logos ${command} ${session}\``;
  if (held?.misfit) {
    const afresh = `Or start its chart afresh, keeping the conversation, with ${run("cancel")}.`;
    return new LogosError(
      "chart_changed",
      `Session "${session}" cannot go on. ${held.reason} ${afresh}`,
    );
  }
  if (held) {
    return new LogosError(
      "session_held",
      `The unfinished turn of session "${session}" is on hold: ${held.reason}. Read it with ` +
        `${run("log")}, then ${run("resume")} or ${run("cancel")}.`,
    );
  }
  if (!fold.awaitsApproval) return undefined;
  const { pending } = calls;
  const tools = [...new Set(pending.map(({ name }) => name))].join(", ");
  const which =
    pending.length > 1 ? `, adding ${pending.map(({ seq }) => seq).join(", ")} or all` : "";
  const advice = `Decide with ${run("approve")} or ${run("deny")}${which}.`;
  return new LogosError(
    "approval_required",
    `Session "${session}" waits for approval of ${tools}. ${advice}`,
  );
}
