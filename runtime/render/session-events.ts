import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import { watchSession } from "../../protocol/bus/session-watch.ts";
import { type Failure, LogosError } from "../../protocol/errors.ts";
import type { Json, JsonObject } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import type { ChartEvent, StateValue } from "../../store/chart/persisted-chart.ts";
import { type SessionEntry, textOf, type UndoReport } from "../../store/session/entries.ts";
import { readPages } from "../../store/stream/read.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";

type SessionEventBody =
  /** `fields` are whatever else a prompt that was sent as an event carried. */
  | { type: "prompt" | "queued"; text: string; fields?: JsonObject }
  /** A prompt has left the queue without a turn. `queued` is the `seq` of its `queued` event. */
  | { type: "dropped"; error: Failure; queued?: number }
  /** From outside or from a timer, and what the chart itself emitted. */
  | { type: "event" | "emitted"; event: ChartEvent }
  | { type: "state"; value: StateValue }
  /** A piece of a reply. If `attempt` changes, that reply has begun again. */
  | { type: "text"; call: string; attempt: string; text: string }
  /** The whole of it. It has no `call` if the chart said it, and not the model. */
  | { type: "reply"; call?: string; text: string }
  | { type: "call"; call: string; tool: string; args: Json }
  | { type: "agent"; call: string; session: string; prompt: string }
  | { type: "approval"; call: string }
  | ({ type: "result"; call: string } & Outcome)
  | { type: "compaction" }
  | { type: "undo"; report: UndoReport }
  | { type: "end"; error?: Failure };

/** `seq` is its position in the session's log, and `at` is in milliseconds since 1970. */
export type SessionEvent = { seq: number; at: number } & SessionEventBody;

/** An entry gives at most one, from itself alone, which is why any position can be resumed from. */
function happeningOf(entry: SessionEntry): SessionEventBody | undefined {
  switch (entry.type) {
    case "prompt":
    case "prompt.queued": {
      const { type, text, fields } = entry;
      return { type: type === "prompt" ? "prompt" : "queued", text, ...(fields && { fields }) };
    }
    case "prompt.dropped":
      return { type: "dropped", error: entry.error, ...(entry.queued && { queued: entry.queued }) };
    case "event":
    case "timer":
    case "emitted":
      return { type: entry.type === "emitted" ? "emitted" : "event", event: entry.event };
    case "step":
      return entry.state === undefined ? undefined : { type: "state", value: entry.state };
    case "model.text":
      return { type: "text", call: entry.call, attempt: entry.attempt, text: entry.text };
    case "model.reply": {
      const text = entry.quiet ? "" : textOf(entry.parts);
      return text ? { type: "reply", call: entry.call, text } : undefined;
    }
    case "reply":
      return { type: "reply", text: entry.text };
    case "tool.call":
      return { type: "call", call: entry.call, tool: entry.name, args: entry.args };
    case "agent.call":
      return { type: "agent", call: entry.call, session: entry.session, prompt: entry.prompt };
    case "approval.request":
      return { type: "approval", call: entry.call };
    case "tool.result":
    case "agent.result": {
      const outcome = "error" in entry ? { error: entry.error } : { result: entry.result };
      return { type: "result", call: entry.call, ...outcome };
    }
    case "compaction":
      return { type: "compaction" };
    case "undo.end":
      return { type: "undo", report: entry.report };
    case "turn.end":
      return { type: "end", ...(entry.error && { error: entry.error }) };
    default:
      return undefined;
  }
}

/** It reads only as fast as it is asked to, so a slow reader holds nothing up and misses nothing. */
export async function* eventsOf(
  { bus, transcript, session }: { bus: Bus; transcript: Transcript; session: string },
  { after = 0, signal }: { after?: number; signal?: AbortSignal },
): AsyncGenerator<SessionEvent, void> {
  const stream = sessionStream(session);
  const end = (await transcript.last(stream))?.seq ?? 0;
  if (!Number.isSafeInteger(after) || after < 0 || after > end) {
    throw new LogosError("bad_usage", `"after" must be a position in the log, from 0 to ${end}.`);
  }
  const hints = new ChangeSignal();
  const stopWatching = watchSession(bus, session, () => hints.fire());
  try {
    for (let position = after; !signal?.aborted; ) {
      const seen = hints.count;
      const from = position;
      for await (const page of readPages(transcript, stream, position)) {
        for (const entry of page as SessionEntry[]) {
          if (signal?.aborted) return;
          const { seq, at } = entry;
          const happening = happeningOf(entry);
          position = seq;
          if (happening) yield { seq, at, ...happening };
        }
      }
      if (position > 0 && position === from && !(await transcript.has(stream)))
        throw new LogosError("unknown_session", `Session "${session}" was removed.`);
      if (bus.closed && hints.count === seen) throw bus.closed;
      await hints.until(() => hints.count > seen, signal).catch(() => {});
    }
  } finally {
    stopWatching();
  }
}
