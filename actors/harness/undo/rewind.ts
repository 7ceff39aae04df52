// A rewind is an undo that also puts the conversation and the chart back as they were. This file reads how
// they were. The `rewind` entry then holds all that a replay needs, so no reader has to look back.
import { copyJson, type Json } from "../../../protocol/json.ts";
import {
  chartsIn,
  markTimerFired,
  type PersistedRootChart,
} from "../../../store/chart/persisted-chart.ts";
import type { ShownMessage } from "../../../store/session/conversation/projection.ts";
import type { SessionBody, SessionEntry, UndoReport } from "../../../store/session/entries.ts";
import { emptySession } from "../../../store/session/load.ts";
import type { SessionState } from "../../../store/session/state.ts";
import { readPages } from "../../../store/stream/read.ts";
import { isCopyMark, type Transcript } from "../../../store/stream/transcript.ts";
import { detailOf } from "./session-calls.ts";

/** What a rewind must know of the entries that it drops. */
export interface DroppedPart {
  /** The calls that a copy's original made. The copy's undo leaves them, and does not list them. */
  left: UndoReport["left"];
  /** What the model was told of earlier undos or rewinds, which stays true of the part that is kept. */
  notices: string[];
  /** The types of the timers' events. */
  timers: Set<string>;
}

export async function readDroppedPart(
  transcript: Transcript,
  { stream }: SessionState,
  to: number,
): Promise<DroppedPart> {
  const dropped: DroppedPart = { left: [], notices: [], timers: new Set() };
  const calls: UndoReport["left"] = [];
  let reachesBack = false;
  const reason = "the session that this one is a copy of made it";
  for await (const page of readPages<SessionEntry>(transcript, stream, to)) {
    for (const entry of page) {
      const { seq } = entry;
      if (entry.type === "tool.call" && "route" in entry && entry.route.effect !== "read")
        calls.push({ seq, tool: entry.name, detail: detailOf(entry.args), reason });
      if (entry.type === "agent.call")
        calls.push({ seq, tool: "a sub-agent", detail: entry.session, reason });
      if (entry.type === "timer") dropped.timers.add(entry.event.type);
      if (isCopyMark(entry)) dropped.left.unshift(...calls.splice(0).reverse());
      if (entry.type === "undo.begin") reachesBack = entry.to < to && !entry.rewind;
      if (entry.type === "undo.end" && reachesBack && entry.notice)
        dropped.notices.push(entry.notice);
    }
  }
  return dropped;
}

/** Returns the entry that takes the conversation back to position `to`, and the chart as it was there. */
export async function readRewind(
  transcript: Transcript,
  state: SessionState,
  to: number,
  { notices, timers }: DroppedPart,
): Promise<{ entry: SessionBody; chart: PersistedRootChart | null }> {
  const earlier = await emptySession(state.stream.name).replay(transcript, { until: to });
  const [then, now] = [earlier.calls.projection.messages, state.calls.projection.messages];
  // The two differ before the end only if a compaction or a shortening has come between.
  const differsAt = then.findIndex(
    (message, nth) => JSON.stringify(message) !== JSON.stringify(now[nth]),
  );
  const keep = differsAt < 0 ? then.length : differsAt;
  // The model was told that these wait, and forgets how they were decided.
  const ended = [...earlier.calls.gates.deferred.values()]
    .filter(({ call }) => !state.calls.gates.deferred.has(call))
    .map(({ name }) => `[Logos] Your call to ${name} no longer waits for approval.`);
  const kept = [...ended, ...notices].map((text): ShownMessage => ({ role: "notice", text }));
  const restored = [...then.slice(keep), ...kept] as Json[];
  return {
    entry: { type: "rewind", to, keep, restored },
    chart: earlier.chart && withoutFired(earlier.chart, timers),
  };
}

/** A timer that fired in the dropped part does not fire again, since that could repeat an effect. */
function withoutFired(chart: PersistedRootChart, fired: Set<string>): PersistedRootChart {
  const root = copyJson(chart);
  for (const [each] of chartsIn(root))
    for (const [id, { at = Infinity, event }] of Object.entries(each.timers))
      if (at <= Date.now() && fired.has(event.type)) markTimerFired(each, id);
  return root;
}
