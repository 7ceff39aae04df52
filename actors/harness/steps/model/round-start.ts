// What may come between two rounds of a turn, for `ModelStep`: prompts that steer it, and calls that a
// person has approved since the model asked for them.
import { type ApprovedCall, type ModelReply, promptIn } from "../../../../store/session/entries.ts";
import type { SessionState } from "../../../../store/session/state.ts";
import { noUsage } from "../../../../store/session/usage.ts";
import type { SessionBatch } from "../../session-writer.ts";

/** A turn that is being ended takes none, so each then begins a turn of its own. */
export function joinSteering({ queue, chart, openTurn }: SessionState, batch: SessionBatch): void {
  if (chart?.cleanup || openTurn?.cancelled) return;
  for (const [request, prompt] of queue)
    if (prompt.steer) batch.add({ type: "prompt.steered", request, ...promptIn(prompt) });
}

/** Logos replies in the model's place, so the chart makes the calls as it would any of the model's. */
export function approvedReply(calls: ApprovedCall[]): ModelReply {
  const parts = calls.map((call) => ({
    type: "call" as const,
    id: "",
    ...call,
  }));
  return { parts, finish: "calls", usage: noUsage(), origin: "logos" };
}
