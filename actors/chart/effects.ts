import { type AnyActorLogic, createActor, toPromise } from "xstate";
import { untilAborted } from "../../protocol/async/cancel-token.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject, type Json, toJson } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import { parseExactJson } from "../../protocol/text/json-text.ts";
import {
  type ChartEvent,
  describeState,
  type PersistedRootChart,
} from "../../store/chart/persisted-chart.ts";

/** Runs one of a chart's own promise actors. Its `self.id` is the call's, on every run. */
export async function runPromise(
  logic: AnyActorLogic,
  { call, name, input }: { call: string; name: string; input?: Json },
  signal: AbortSignal,
): Promise<Outcome> {
  const actor = createActor(logic, { id: call, input: structuredClone(input) });
  try {
    const done = toPromise(actor);
    actor.start();
    return { result: toJson(await untilAborted(done, signal), "Its result") };
  } catch (error) {
    const message = `The actor "${name}" failed: ${messageOf(error)}`;
    return { error: { code: "agent_failed", message, ...causeOf(error) } };
  } finally {
    actor.stop();
  }
}

/** An error's own plain fields, such as an HTTP status, for the chart to branch on. */
function causeOf(error: unknown): { cause: Json } {
  const fields = Object.entries(isObject(error) ? error : {}).filter(
    ([key, value]) =>
      key !== "__proto__" && (Number.isFinite(value) || /^(string|boolean)$/.test(typeof value)),
  );
  const short = fields
    .slice(0, 20)
    .map(([key, value]) => [key, typeof value === "string" ? messageOf(value) : value]);
  const name = error instanceof Error ? error.name : undefined;
  return { cause: toJson({ name, ...Object.fromEntries(short), message: messageOf(error) }, "It") };
}

/** The step that they belong to is committed, so one that fails can only be reported. */
export function runActions(actions: (() => unknown)[]): void {
  const report = (error: unknown): void => console.error("An action failed:", error);
  for (const action of actions) (async () => action())().catch(report);
}

export function checkEvent(given: unknown): ChartEvent {
  const event = toJson(typeof given === "string" ? { type: given } : given, "The event");
  const { type } = (event ?? {}) as { type?: unknown };
  if (typeof type !== "string" || !type || type.startsWith("xstate.")) {
    const rule = 'An event is { "type": "NAME" }, with any other fields, and a name of your own.';
    throw new LogosError("bad_usage", rule);
  }
  return event as ChartEvent;
}

/** XState would drop the event in silence. */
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

/** An event as it is typed: its type alone, or all of it as JSON. */
export function parseEvent(text: string): ChartEvent {
  if (!/^\s*[{["]/.test(text)) return checkEvent(text.trim());
  try {
    return checkEvent(parseExactJson(text, "The event"));
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    throw new LogosError("bad_usage", `The event is not JSON: ${messageOf(error)}.`);
  }
}
