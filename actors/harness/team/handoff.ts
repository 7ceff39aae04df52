// Tells a chart that the model has handed the conversation over. The chart takes `logos.handoff.NAME`, and
// once it is idle in its new state it is sent the prompt again, so the next agent answers in the same turn.
import type { AnyStateMachine } from "xstate";
import type { PersistedChart } from "../../../store/chart/persisted-chart.ts";
import type { SessionState } from "../../../store/session/state.ts";
import { matchesDescriptor } from "../../chart/compile.ts";
import { descriptorsIn, type Macrostep } from "../../chart/macrostep.ts";
import { handoffEventType } from "./named-agents.ts";

/** Returns why a call to `transfer_to_NAME` cannot be made now, if it cannot. */
export function whyNoHandoff(
  to: string,
  machine: AnyStateMachine,
  chart: PersistedChart,
  { calls }: SessionState,
): string | undefined {
  if (calls.handoff ?? [...calls.open.values()].some((call) => "handoff" in call))
    return "The conversation is already being handed over.";
  const isTaken = descriptorsIn(machine, chart).some((each) =>
    matchesDescriptor(handoffEventType(to), each),
  );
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
