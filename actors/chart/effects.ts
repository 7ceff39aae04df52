// Runs a chart's side effects, which are its promise actors and its actions, and checks the events
// that come to it from outside. Sessions and plugins both use these.

import { type AnyActorLogic, createActor, toPromise } from "xstate";
import type { CancelToken } from "../../protocol/async/cancel-token.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { type Json, toJson } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { parseExactJson } from "../../protocol/text/json-text.ts";
import {
  abortEventType,
  type ChartEvent,
  describeState,
  type PersistedRootChart,
} from "../../store/chart/persisted-chart.ts";
import { failureOfActor } from "./errors.ts";

/** Runs one of a chart's own promise actors. Its `self.id` is the call's, on every run. */
export async function runPromise(
  logic: AnyActorLogic,
  { call, name, input }: { call: string; name: string; input?: Json },
  cancelToken: CancelToken,
): Promise<Outcome> {
  const actor = createActor(logic, { id: call, input: structuredClone(input) });
  try {
    const done = toPromise(actor);
    actor.start();
    return { result: toJson(await cancelToken.race(done), "Its result") };
  } catch (error) {
    const message = `The actor "${name}" failed: ${messageOf(error)}`;
    return { error: failureOfActor(message, error) };
  } finally {
    actor.stop();
  }
}

/** Runs the actions of a macrostep that is already committed, so a failure can only be logged. */
export function runActions(actions: (() => unknown)[]): void {
  const logFailure = (error: unknown): void => console.error("An action failed:", error);
  for (const action of actions) (async () => action())().catch(logFailure);
}

export function checkEvent(given: unknown): ChartEvent {
  const event = toJson(typeof given === "string" ? { type: given } : given, "The event");
  const { type } = (event ?? {}) as { type?: unknown };
  if (typeof type !== "string" || !type || type.startsWith("xstate.") || type === abortEventType) {
    const rule = 'An event is { "type": "NAME" }, with any other fields, and a name of your own.';
    throw new LogosError("bad_usage", rule);
  }
  return event as ChartEvent;
}

/** Returns the error for an event that the chart does not accept. XState would drop it silently. */
export function eventRefused(
  { type }: ChartEvent,
  { snapshot, accepts }: PersistedRootChart,
): LogosError {
  const state = `"${describeState(snapshot.value)}"`;
  const why =
    snapshot.status !== "active"
      ? `has finished, in state ${state}`
      : accepts.includes(type)
        ? `is in state ${state}, where no guard lets it through`
        : `is in state ${state}, which takes ${accepts.join(", ") || "no event"}`;
  const shown = JSON.stringify(type.slice(0, 80));
  return new LogosError("event_refused", `The statechart did not take ${shown}: it ${why}.`);
}

/** Parses an event that a person typed: either its type alone, or the whole event as JSON. */
export function parseEvent(text: string): ChartEvent {
  if (!/^\s*[{["]/.test(text)) return checkEvent(text.trim());
  try {
    return checkEvent(parseExactJson(text, "The event"));
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    throw new LogosError("bad_usage", `The event is not JSON: ${messageOf(error)}.`);
  }
}
