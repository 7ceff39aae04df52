import { LogosError } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";
import type { RegistryVersion } from "../../protocol/messages.ts";
import type { ActorPath, ChartEvent } from "../../store/chart/persisted-chart.ts";
import type { Decision } from "../../store/session/calls/verdicts.ts";
import type { Keyed, ModelReply, Prompt, RewindTerms } from "../../store/session/entries.ts";
import { phaseOf } from "../../store/session/phase.ts";
import type { RequestOrigin } from "../../store/session/requests/recall.ts";
import type { SessionState } from "../../store/session/state.ts";
import type { Usage } from "../../store/session/usage.ts";
import type { Settlement } from "./guards/settlements.ts";

/** The arguments of a call to a session. Each resolves when its turn or undo can go no further. */
export type SessionArgs =
  /** With `submit`, this resolves to the prompt's position once it is recorded. */
  | ({ op: "prompt"; key?: string; submit?: true } & Pick<
      Prompt,
      "text" | "files" | "steer" | "traceparent"
    >)
  /** With `submit`, or if the session is busy and `follow` is not set, this resolves once the event is recorded. */
  | { op: "send"; event: ChartEvent; key?: string; follow?: boolean; submit?: true }
  /** A tool call by an MCP client, which resolves to the tool's own outcome. */
  | { op: "call"; name: string; args: Json }
  | { op: "resume" }
  /** Waits for the turn of `request`, by default the last, as `resume` does. It does not lift a hold. */
  | { op: "follow"; request?: string }
  /** With `follow: false`, resolves once recorded. With no `calls`, only checks for a hold. */
  | ({ op: "decide"; calls: string[]; follow?: false } & Decision)
  /** Resolves once the settlement is recorded. */
  | ({ op: "settle" } & Settlement)
  /** Tells the session that the other end of an `agent` call has an event for it. */
  | { op: "collect"; call: string }
  /** Fires a timer now. With none, it only wakes the session. Only a drilled system takes this. */
  | { op: "ring"; timer?: ActorPath }
  | ({ op: "undo"; key?: string } & UndoRequest)
  | ({ op: "cancel"; key?: string } & CancelRequest);

/** What any request may say of the session that it is for. */
export type RequestTarget = {
  /** The session's unique id, if the request has been sent before, or must not begin a new session. */
  stream?: string;
  /** If set, the session must exist and have this owner, or with null, no owner. */
  owner?: string | null;
  /**
   * The session's last entry before this request was first sent, and before any that a cancel names.
   * The harness looks for them only after it. Without it, the whole session may be searched.
   */
  origin?: RequestOrigin;
};

/** `plan` is the digest of a dry run. The undo is refused if it would take back other calls. */
export type UndoRequest = {
  to: number;
  dryRun: boolean;
  plan?: string;
  rewind?: RewindTerms;
} & Keyed;

export type CancelRequest = {
  /** If set, only this request is cancelled: its turn if it has begun, or else its queued prompt. */
  request?: string;
  /** The sender's unanswered requests. If no turn is open, any that arrives later is refused. */
  onTheirWay?: string[];
  /** Allows the chart and its sub-agents no cleanup, and ends any that has begun. */
  force?: boolean;
};

/** How a turn ended. `text` is its last reply, and `output` that of a chart which has finished. */
export type TurnResult = {
  text: string;
  finish?: ModelReply["finish"];
  usage: Usage;
  output?: Json;
};

/**
 * The answer when a turn waits and needs no harness. The caller asks again once the transcript is
 * past position `waiting`. It then passes `stream`, the session's unique id, so that a new session
 * with the same name does not run the request.
 */
export type Waiting = { waiting: number; stream: string };

/** A request as it is sent to a worker. */
export type SentArgs = SessionArgs &
  RequestTarget & {
    /** The harness that the supervisor named. No other takes the request. */
    expects: HarnessIdentity;
    /** The version of the routing table that the harness must reach before it starts. */
    heard?: RegistryVersion;
  };

/** The arguments of `logos:wake`, which asks the supervisor to give a session a harness. */
export type WakeArgs = {
  session: string;
  /** The harness resumes an unfinished turn without being asked. */
  resumes?: boolean;
  /** The session skips the queue. */
  urgent?: boolean;
  /** The request that needs the harness may already be in the transcript. */
  resent?: boolean;
  /** The request cannot begin a session, so it must not recreate one that was removed. */
  mustExist?: boolean;
};

/** Tells one harness from all others: the session's unique id, and the epoch of its claim. */
export type HarnessIdentity = { stream: string; epoch: number };

/** The answer to `logos:wake`. `worker` is the id of the node to call. */
export type HarnessLocation = HarnessIdentity & { worker: string };

export function isSameHarness(one: HarnessIdentity, other: HarnessIdentity | undefined): boolean {
  return one.stream === other?.stream && one.epoch === other.epoch;
}

/** Returns the error that says what a person must do, if the session can go no further without one. */
export function blockedReason(state: SessionState): LogosError | undefined {
  const phase = phaseOf(state);
  const session = state.stream.name;
  const run = (command: string): string => `\`logos ${command} ${session}\``;
  if (phase.type === "held" && phase.chartChanged) {
    const afresh = `Or start its chart afresh, with its conversation but with no cleanup, by ${run("cancel")}.`;
    const agent = state.parent?.agent
      ? `, which runs the sub-agent "${state.parent.agent.at(-1)}",`
      : "";
    return new LogosError(
      "chart_changed",
      `Session "${session}"${agent} cannot go on. ${phase.reason} ${afresh}`,
    );
  }
  if (phase.type === "held") {
    return new LogosError(
      "session_held",
      `The unfinished turn of session "${session}" is on hold: ${phase.reason}. Read it with ` +
        `${run("log")}, then ${run("resume")} or ${run("cancel")}.`,
    );
  }
  const { unsettled } = state.calls.unknown;
  if (phase.type === "waiting" && unsettled.length > 0) {
    const tools = [...new Set(unsettled.map(({ call }) => call.name))].join(", ");
    const advice = `Find out, and say so with ${run("settle")}, adding --happened or --not-happened.`;
    return new LogosError(
      "settlement_required",
      `Session "${session}" waits, because a call to ${tools} may or may not have taken effect. ${advice}`,
    );
  }
  if (phase.type !== "awaitingApproval") return undefined;
  const calls = state.calls.gates.pendingApproval;
  const tools = [...new Set(calls.map(({ name }) => name))].join(", ");
  const which = calls.length > 1 ? `, adding ${calls.map(({ seq }) => seq).join(", ")} or all` : "";
  const advice = `Decide with ${run("approve")} or ${run("deny")}${which}.`;
  return new LogosError(
    "approval_required",
    `Session "${session}" waits for approval of ${tools}. ${advice}`,
  );
}
