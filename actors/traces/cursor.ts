// Derives spans from a session's entries, one entry at a time and with no I/O. `SpanReader`
// advances a cursor, and the exporter stores it once the spans have been delivered.

import { mintCallId, originOf } from "../../protocol/call-id.ts";
import { parseTraceparent } from "../../protocol/names.ts";
import type { OpenCall } from "../../store/session/calls/calls.ts";
import { askedKey } from "../../store/session/conversation/projection.ts";
import { callsOf, type SessionEntry } from "../../store/session/entries.ts";
import { describeCall, describeReply, describeTurn, type ModelAddresses } from "./conventions.ts";
import {
  type Attributes,
  addEvent,
  addTo,
  type Description,
  type EndedSpan,
  endSpan,
  openSpan,
  type Parent,
  type Span,
} from "./span.ts";

/** How far a session has been read, with the spans that are open there. It is stored as it is. */
export type Cursor = {
  session: string;
  /** The stream's unique id. */
  id: string;
  position: number;
  /**
   * The time of the entry at `position`, which tells this session from an earlier one of its name.
   */
  at: number;
  /** Before this position, a fork's or an import's entries are the original's. */
  ownFrom: number;
  /** Set if the session records an MCP client's calls, each of which is a trace of its own. */
  client?: true;
  agent?: string;
  /** The call that started this sub-agent, and that call's span. */
  delegation?: { call: string; span: Parent };
  turn?: Span | "untraced";
  calls: Record<string, Span>;
  /** The ids that the model gave to the calls which it has asked for in this turn. */
  modelsIds: Record<string, string>;
};

export interface TraceContext {
  /** When tracing was turned on. A turn that began earlier has no spans at all. */
  since: number;
  models: ModelAddresses;
}

export function newCursor(session: string, ownFrom: number): Cursor {
  return { session, id: "", position: 0, at: 0, ownFrom, calls: {}, modelsIds: {} };
}

/** Moves the cursor over the next entry, and returns the span that the entry ends, if any. */
export function advance(
  cursor: Cursor,
  entry: SessionEntry,
  context: TraceContext,
): EndedSpan | undefined {
  cursor.position = entry.seq;
  cursor.at = entry.at;
  followSession(cursor, entry, context);
  const { turn } = cursor;
  if (entry.type === "turn.end") Object.assign(cursor, { turn: undefined, modelsIds: {} });
  if (typeof turn !== "object") return undefined;
  followEvents(cursor, turn, entry);
  if (entry.type !== "turn.end") return followCalls(cursor, turn, entry, context);
  return cursor.client ? undefined : endSpan(turn, entry.at, entry.error);
}

/**
 * Ends the open spans of a session that was removed mid-turn, so that its trace still has a root.
 */
export function abandon({ calls, turn, client, at }: Cursor): EndedSpan[] {
  const open = [...Object.values(calls), ...(typeof turn === "object" && !client ? [turn] : [])];
  return open.map((span) => endSpan(span, at, { code: "unknown_session" }));
}

function followSession(cursor: Cursor, entry: SessionEntry, context: TraceContext): void {
  switch (entry.type) {
    case "stream":
    case "forked":
    case "imported":
      cursor.id = entry.id;
      if (cursor.turn === "untraced") cursor.turn = beginTurn(cursor, entry.type, context);
      break;
    case "client":
      cursor.client = true;
      break;
    case "parent":
      cursor.agent = entry.agent?.at(-1) ?? entry.named;
      break;
    case "profile":
      cursor.agent ??= entry.agent;
      break;
    case "handoff":
      cursor.agent = entry.to;
      break;
    case "prompt":
    case "event":
    case "timer": {
      const { call, span } = cursor.delegation ?? {};
      const parent = call === entry.request ? span : undefined;
      const isTraced = entry.type === "prompt" && entry.at >= context.since;
      const sender = isTraced ? parseTraceparent(entry.traceparent) : undefined;
      cursor.turn ??= beginTurn(cursor, entry.type, context, parent ?? sender);
      break;
    }
  }
}

function beginTurn(
  cursor: Cursor,
  cause: string,
  context: TraceContext,
  parent?: Parent,
): Cursor["turn"] {
  if (cursor.position < cursor.ownFrom || (cursor.at < context.since && !parent)) return "untraced";
  const turn = open(cursor, describeTurn(cursor.agent, context.models), parent);
  turn.attributes["logos.turn.cause"] = cause;
  return turn;
}

function followCalls(
  cursor: Cursor,
  turn: Span,
  entry: SessionEntry,
  { models }: TraceContext,
): EndedSpan | undefined {
  switch (entry.type) {
    case "model.request":
    case "tool.call":
    case "agent.call":
    case "undo.call":
    case "actor.call": {
      const what = describeCall(entry, models, takeModelsId(cursor, entry));
      cursor.calls[entry.call] = open(cursor, what, cursor.client ? undefined : turn);
      return undefined;
    }
    case "model.reply":
    case "model.error":
    case "tool.result":
    case "agent.result":
    case "undo.result":
    case "actor.result": {
      const span = cursor.calls[entry.call];
      if (!span) return undefined;
      delete cursor.calls[entry.call];
      if (entry.type === "model.reply") {
        describeReply(span, turn, entry, models);
        for (const [nth, { id }] of callsOf(entry.parts).entries())
          cursor.modelsIds[askedKey(originOf(entry.call).seq, nth)] = id;
      }
      return endSpan(span, entry.at, "error" in entry ? entry.error : undefined);
    }
    default:
      return undefined;
  }
}

function followEvents({ calls }: Cursor, turn: Span, entry: SessionEntry): void {
  const note = (span: Span | undefined, name: string, attributes?: Attributes): void =>
    span && addEvent(span, `logos.${name}`, entry.at, attributes);
  switch (entry.type) {
    case "resumed":
      for (const span of [turn, ...Object.values(calls)]) {
        note(span, "cold_switch", { "logos.epoch": entry.epoch });
        addTo(span, "logos.cold_switches", 1);
      }
      break;
    case "held":
    case "cancel":
    case "compaction":
      note(turn, entry.type);
      break;
    case "model.retry":
      note(calls[entry.call], entry.type, { "logos.delay_ms": entry.delayMs });
      break;
    case "approval.request":
      note(calls[entry.call], entry.type);
      break;
    case "approval.decision":
      note(calls[entry.call], entry.type, { "logos.approved": entry.approved });
      break;
  }
}

function takeModelsId({ modelsIds }: Cursor, call: OpenCall): string | undefined {
  if (call.type !== "tool.call" || call.asked === undefined) return undefined;
  const id = modelsIds[call.asked];
  delete modelsIds[call.asked];
  return id;
}

function open({ session, id, position, at }: Cursor, what: Description, parent?: Parent): Span {
  const attributes = {
    ...what.attributes,
    "gen_ai.conversation.id": session,
    "logos.seq": position,
  };
  return openSpan(mintCallId(id, position), at, { ...what, attributes }, parent);
}
