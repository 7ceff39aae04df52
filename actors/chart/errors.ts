// An error has two forms in a chart. A transcript and a caller get a `Failure`, whose code is one of
// Logos's. The chart's own `event.error` has the fields of what was thrown, as it would in XState.
import { type Failure, LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject, type Json, type JsonObject, toJson } from "../../protocol/json.ts";
import {
  type ChartEvent,
  describeState,
  type PersistedChart,
} from "../../store/chart/persisted-chart.ts";

const maxFields = 20;

/** The failure of an actor of the chart's own. `cause` has the plain fields of what it threw. */
export function failureOfActor(message: string, thrown: unknown): Failure & { cause: Json } {
  const fields = Object.entries(isObject(thrown) ? thrown : {})
    .filter(
      ([key, value]) =>
        key !== "__proto__" && (Number.isFinite(value) || /^(string|boolean)$/.test(typeof value)),
    )
    .slice(0, maxFields)
    .map(([key, value]) => [key, typeof value === "string" ? messageOf(value) : value]);
  const name = thrown instanceof Error ? thrown.name : undefined;
  const cause = toJson({ name, ...Object.fromEntries(fields), message: messageOf(thrown) }, "It");
  return { code: "agent_failed", message, cause };
}

/** Returns `event.error` for a failure. A thrown error's own fields, `code` too, come before ours. */
export function asSeenByChart(failure: Failure & { cause?: Json }): Failure {
  return isObject(failure.cause) ? { ...failure, ...(failure.cause as JsonObject) } : failure;
}

/** Whether an error that no transition took is a step's, and so has one of Logos's codes. */
export function isStepFailure(error: unknown): error is Failure {
  return isObject(error) && typeof error.code === "string" && !("cause" in error);
}

/** The error that ends a turn when a transition throws, or an actor's own error is not handled. */
export function chartError(error: unknown, chart: PersistedChart, event: ChartEvent): LogosError {
  const state = describeState(chart.snapshot.value);
  const when = state ? `in state "${state}", on ${event.type}` : "as it began";
  return new LogosError("agent_failed", `The statechart failed ${when}: ${messageOf(error)}`);
}
