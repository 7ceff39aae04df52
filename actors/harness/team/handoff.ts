import type { PersistedChart, PersistedRootChart } from "../../../store/chart/persisted-chart.ts";
import type { SessionState } from "../../../store/session/state.ts";
import type { CompiledChart } from "../../chart/compile.ts";
import { Macrostep } from "../../chart/macrostep.ts";
import { handoffEventType } from "./named-agents.ts";

/** Returns why a call to `transfer_to_NAME` cannot be made now, if it cannot. */
export function whyNoHandoff(
  to: string,
  compiled: CompiledChart,
  chart: PersistedChart,
  { calls }: SessionState,
): string | undefined {
  if (calls.handoff ?? [...calls.open.values()].some((call) => "handoff" in call))
    return "The conversation is already being handed over.";
  const isTaken = new Macrostep(compiled, chart as PersistedRootChart).can({
    type: handoffEventType(to),
  });
  return isTaken ? undefined : "The conversation cannot be handed over at this point.";
}

/** The handoff waits for the other calls of its reply, which would otherwise be cancelled. */
export function handOverIfDue(macrostep: Macrostep, { calls }: SessionState): void {
  const { handoff, open, projection } = calls;
  if (handoff === undefined || [...open.values()].some((call) => "asked" in call && call.asked))
    return;
  const event = { type: handoffEventType(handoff) };
  if (!macrostep.can(event)) return;
  macrostep.send(event);
  macrostep.chart.deferred = { type: "prompt", text: projection.prompt };
}
