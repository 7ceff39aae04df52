// Turns a session's entries into the events of `session.events()`.

import type { Failure } from "../../protocol/errors.ts";
import type { Ruling } from "../../protocol/hooks.ts";
import type { Json, JsonObject } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import type { ChartEvent, StateValue } from "../../store/chart/persisted-chart.ts";
import type {
  ApprovalTerms,
  Decision,
  DecisionEntry,
  VerdictEntry,
} from "../../store/session/calls/verdicts.ts";
import { hasHappened } from "../../store/session/calls/verdicts.ts";
import { type FileInfo, infoOfFile } from "../../store/session/conversation/files.ts";
import type { IgnoredEvent, SessionEntry, UndoReport } from "../../store/session/entries.ts";
import { publicIdOf } from "../../store/session/requests/keys.ts";
import { spokenTextOf } from "./entries.ts";

type AnyEmitted = { event: ChartEvent; from?: string };

type SessionEventBody<Value = StateValue, Emitted = AnyEmitted> =
  /**
   * `fields` are whatever else a prompt that was sent as an event carried. A `notice` is from Logos, and
   * tells the model of a decision on a call that waited in the background.
   */
  | {
      type: "prompt" | "queued";
      text: string;
      fields?: JsonObject;
      files?: FileInfo[];
      notice?: true;
    }
  /** A queued prompt has joined the running turn. `key` was the `turn` of its `queued` event. */
  | { type: "steer"; key: string; text: string; files?: FileInfo[] }
  /** A prompt has left the queue without a turn. `queued` is the `seq` of its `queued` event. */
  | { type: "dropped"; error: Failure; queued?: number }
  /** It came from outside, from a timer, or from the session's parent or sub-agent. */
  | { type: "event"; event: ChartEvent }
  /** `from` is the id of the nested machine that emitted it, if the chart itself did not. */
  | ({ type: "emitted" } & Emitted)
  /** An event that the chart sent, and that nothing took. */
  | ({ type: "ignored" } & IgnoredEvent)
  /** An event for the other end of an `agent` call: a sub-agent, or this sub-agent's parent. */
  | { type: "message"; call: string; event: ChartEvent }
  | { type: "state"; value: Value }
  /** A piece of a reply, or of the model's reasoning. If `attempt` changes, that reply has begun again. */
  | { type: "text" | "reasoning"; call: string; attempt: string; text: string }
  /** A whole reply. `call` is absent if the reply came from the chart, and not from the model. */
  | { type: "reply"; call?: string; text: string }
  | { type: "call"; call: string; tool: string; args: Json }
  /** `id` is the one that the chart gave the step, if it gave one. */
  | { type: "agent"; call: string; session: string; prompt: string; id?: string }
  /** What a tool has reported with `ctx.progress`. */
  | { type: "progress"; call: string; data: Json }
  /** What the hooks of one kind have decided. `args` are a call's, if a hook has rewritten them. */
  | { type: "verdict"; hook: VerdictEntry["hook"]; call?: string; rulings: Ruling[]; args?: Json }
  | ({ type: "approval"; call: string } & ApprovalTerms)
  /** `lapsed` says why a call was denied though nobody decided. */
  | ({ type: "decision"; call: string } & Decision & Pick<DecisionEntry, "lapsed">)
  /** The call may or may not have taken effect, and waits for a person to say which. */
  | { type: "unknown"; call: string; error: Failure }
  /** `by` is absent if the tool's own answer came after all. */
  | { type: "settled"; call: string; happened: boolean; by?: string }
  | { type: "handoff"; from: string; to: string }
  /** The events after position `to`, up to this one, are no longer part of the conversation. */
  | { type: "rewind"; to: number }
  /**
   * `cutOff` means that the plugin died during the call, which then ran again if it had not finished.
   * `reconciled` means that the call was interrupted, and its tool's `reconcile` was asked about it.
   * With `delegated`, the call's answer is the result of the `agent` event that comes next.
   */
  | ({ type: "result"; call: string; cutOff?: true; reconciled?: true; delegated?: true } & Outcome)
  | { type: "compaction" }
  | { type: "undo"; report: UndoReport }
  | { type: "end"; error?: Failure };

/** `seq` is the event's position in the session's log, and `at` is in milliseconds since 1970. */
export type SessionEvent<Value = StateValue, Emitted = AnyEmitted> = {
  seq: number;
  at: number;
  /** The turn that the event belongs to: the key of the prompt or event that began it, or else an id. */
  turn?: string;
} & SessionEventBody<Value, Emitted>;

/** An event depends only on its entry and its turn's `request`, so a reader can resume from any position. */
export function eventOf(entry: SessionEntry, request?: string): SessionEvent | undefined {
  const body = eventBodyOf(entry);
  const turn = request === undefined ? undefined : { turn: publicIdOf(request) };
  return body && { seq: entry.seq, at: entry.at, ...turn, ...body };
}

function eventBodyOf(entry: SessionEntry): SessionEventBody | undefined {
  switch (entry.type) {
    case "prompt":
    case "prompt.queued": {
      const { type, text, fields, files, decided } = entry;
      const more = { fields, files: files?.map(infoOfFile), notice: decided && (true as const) };
      return { type: type === "prompt" ? "prompt" : "queued", text, ...defined(more) };
    }
    case "prompt.steered": {
      const { request, text, files } = entry;
      return {
        type: "steer",
        key: publicIdOf(request),
        text,
        ...defined({ files: files?.map(infoOfFile) }),
      };
    }
    case "prompt.dropped":
      return { type: "dropped", error: entry.error, ...(entry.queued && { queued: entry.queued }) };
    case "event":
    case "timer":
      return { type: "event", event: entry.event };
    case "emitted":
      return { type: "emitted", event: entry.event, ...(entry.from && { from: entry.from }) };
    case "event.ignored":
      return { type: "ignored", event: entry.event, to: entry.to, reason: entry.reason };
    case "message":
      return { type: "message", call: entry.call, event: entry.event };
    case "step":
      return entry.state === undefined ? undefined : { type: "state", value: entry.state };
    case "model.text":
    case "model.reasoning": {
      const { type, call, attempt, text } = entry;
      return { type: type === "model.text" ? "text" : "reasoning", call, attempt, text };
    }
    case "model.reply": {
      const text = spokenTextOf(entry);
      return text ? { type: "reply", call: entry.call, text } : undefined;
    }
    case "reply":
      return { type: "reply", text: entry.text };
    case "tool.call":
      return { type: "call", call: entry.call, tool: entry.name, args: entry.args };
    case "agent.call": {
      const { call, session, prompt, actor } = entry;
      return { type: "agent", call, session, prompt, ...(actor && { id: actor }) };
    }
    case "approval.request":
      return {
        type: "approval",
        call: entry.call,
        ...defined({ reason: entry.reason, expiresAt: entry.expiresAt }),
      };
    case "approval.decision": {
      const { call, approved, reason, by, args, lapsed } = entry;
      return { type: "decision", call, approved, ...defined({ reason, by, args, lapsed }) };
    }
    case "outcome.unknown":
      return { type: "unknown", call: entry.call, error: entry.error };
    case "outcome.settled":
      return {
        type: "settled",
        call: entry.call,
        happened: hasHappened(entry),
        ...defined({ by: entry.by }),
      };
    case "tool.progress":
      return { type: "progress", call: entry.call, data: entry.data };
    case "verdict": {
      const { call, args } = entry as { call?: string; args?: Json };
      return {
        type: "verdict",
        hook: entry.hook,
        rulings: entry.rulings,
        ...defined({ call, args }),
      };
    }
    case "handoff":
      return entry.from === undefined
        ? undefined
        : { type: "handoff", from: entry.from, to: entry.to };
    case "rewind":
      return { type: "rewind", to: entry.to };
    case "tool.result":
    case "agent.result": {
      const outcome = "error" in entry ? { error: entry.error } : { result: entry.result };
      const marks =
        entry.type === "tool.result" &&
        defined({ cutOff: entry.cutOff, reconciled: entry.reconciled, delegated: entry.delegated });
      return { type: "result", call: entry.call, ...outcome, ...marks };
    }
    case "compaction":
      return { type: "compaction" };
    case "undo.end":
      return { type: "undo", report: entry.report };
    case "undo.result":
      return entry.report && { type: "undo", report: entry.report };
    case "turn.end":
      return { type: "end", ...(entry.error && { error: entry.error }) };
    default:
      return undefined;
  }
}

function defined<Fields extends object>(fields: Fields): Partial<Fields> {
  return Object.fromEntries(
    Object.entries(fields).filter(([, value]) => value !== undefined),
  ) as Partial<Fields>;
}
