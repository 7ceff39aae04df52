// Writes sessions through the store, since running that many turns is slow. The entries are those
// of the built-in loop, but with `step` entries that change nothing.
import { SessionWriter } from "../../actors/harness/session-writer.ts";
import { planSummary, sizeOf } from "../../actors/harness/steps/model/compaction.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import type { Json } from "../../protocol/json.ts";
import { askedKey } from "../../store/session/conversation/projection.ts";
import type { Part } from "../../store/session/entries.ts";
import { emptySession, loadWholeSession } from "../../store/session/load.ts";
import { createSession } from "../../store/session/tree.ts";
import { sessionStream, type Transcript } from "../../store/stream/transcript.ts";

const step = { type: "step", event: "none" } as const;
const usage = { inputTokens: 0, outputTokens: 0 };
const roundsPerTurn = 3;

export async function openWriter(transcript: Transcript, id: string): Promise<SessionWriter> {
  const claimed = await transcript.claim(sessionStream(id));
  const { state, checkpoint } = await loadWholeSession(transcript, id);
  const silent = { publish() {} } as unknown as Bus;
  return new SessionWriter(state, claimed, silent, undefined, checkpoint);
}

/** Adds turns until the session has `entries`. It is compacted whenever it outgrows `roomBytes`. */
export async function writeTurns(
  transcript: Transcript,
  id: string,
  { entries, roomBytes = Infinity }: { entries: number; roomBytes?: number },
): Promise<void> {
  const writer = await openWriter(transcript, id);
  const { state } = writer;
  const { projection } = state.calls;
  while (state.position < entries) {
    await writer.commit((batch) => {
      const ask = (part: Part): number => {
        const call = batch.nextCallId();
        const { seq } = batch.add({ type: "model.request", call, digest: projection.digest() });
        batch.add({ ...step, patch: [] });
        const finish = part.type === "call" ? "calls" : "stop";
        batch.add({ type: "model.reply", call, parts: [part], finish, usage, origin: "scripted" });
        return seq;
      };
      const range = sizeOf(projection) > roomBytes * 0.75 && planSummary(projection, roomBytes);
      batch.add({ type: "prompt", request: `writer:${state.turnCount + 1}`, text: "Take notes." });
      if (range) batch.add({ type: "compaction", upTo: range.upTo, summary: "Notes were taken." });
      for (let round = 0; round < roundsPerTurn; round += 1) {
        const made = { name: "note", args: { text: "x".repeat(100) } };
        const asked = askedKey(ask({ type: "call", id: `c${round}`, ...made }), 0);
        const call = batch.nextCallId();
        const route = { node: "plugin", effect: "read" } as const;
        batch.add({ type: "tool.call", call, ...made, asked, route });
        batch.add({ ...step, patch: [] });
        batch.add({ type: "tool.result", call, result: round });
      }
      ask({ type: "text", text: `Turn ${state.turnCount} is done.` });
      batch.add({ type: "turn.end", digest: projection.digest() });
    });
  }
  await writer.close();
}

/** Creates a session that has had one turn. With `wakesAt`, its chart has a timer for that time. */
export async function writeShortSession(
  transcript: Transcript,
  id: string,
  { text, wakesAt }: { text: string; wakesAt?: number },
): Promise<void> {
  const { projection } = emptySession(id).calls;
  projection.add({ role: "user", text });
  const snapshot = { status: "active", value: "idle", context: {}, historyValue: {} };
  const timers = { ...(wakesAt && { alarm: { since: 0, at: wakesAt, event: { type: "ring" } } }) };
  const chart = { snapshot, actors: {}, timers, fields: [], digest: "", version: 1, accepts: [] };
  await createSession(transcript, id, [
    { type: "prompt", request: "writer:1", text },
    { ...step, patch: [["=", [], chart as Json]] },
    { type: "turn.end", digest: projection.digest(), wakesAt },
  ]);
}
