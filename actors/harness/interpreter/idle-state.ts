// A turn ends when the agent's chart is idle. These functions decide when that is, and save the last idle
// state under the chart's `home` key, so that the `Interpreter` can restore it when a turn is aborted.
import type { AnyStateMachine } from "xstate";
import { copyJson } from "../../../protocol/json.ts";
import {
  type ActorPath,
  abortEventType,
  actorsIn,
  chartsIn,
  isRunningStep,
  markTimerFired,
  nextTimer,
  type PersistedChart,
  type PersistedRootChart,
} from "../../../store/chart/persisted-chart.ts";
import { type CompiledChart, statesAt } from "../../chart/compile.ts";
import { descriptorsIn, Macrostep } from "../../chart/macrostep.ts";

/** A chart with no running step is idle in a state tagged `idle`, or if it takes prompts and has no timer. */
export function isIdle({ root: { machine }, chart }: Macrostep): boolean {
  if (chart.snapshot.status !== "active") return true;
  if (hasRunningStep(chart) || chart.cleanup?.steps) return false;
  return isTaggedIdle(machine, chart) || (!nextTimer(chart) && takesPrompts(machine, chart));
}

export function isTaggedIdle(machine: AnyStateMachine, { snapshot }: PersistedChart): boolean {
  return statesAt(machine.root, snapshot.value).some(({ tags }) => tags.includes("idle"));
}

/** Whether a chart that is not idle can never move again. */
export function isStuck({ root: { machine }, chart }: Macrostep): boolean {
  if (hasRunningStep(chart) || nextTimer(chart) || chart.cleanup?.steps) return false;
  return descriptorsIn(machine, chart).every(
    (type) => type === "cancel" || type === abortEventType,
  );
}

/** Saves the present state if it is idle. Call this before a transition that may begin a turn. */
export function saveIdleState(macrostep: Macrostep): void {
  const { chart } = macrostep;
  if (chart.home || !isIdle(macrostep)) return;
  const { snapshot, actors, timers } = chart;
  chart.home = copyJson({ value: snapshot.value, actors, timers });
}

/** Sends the event that was kept for a new chart, or for one that was handed over to, once it is idle. */
export function deliverDeferred(macrostep: Macrostep): void {
  const { deferred } = macrostep.chart;
  if (!deferred || !isIdle(macrostep)) return;
  delete macrostep.chart.deferred;
  delete macrostep.chart.home;
  saveIdleState(macrostep);
  macrostep.send(deferred);
}

/** Marks a timer as fired in the saved idle state too, so that an abort does not fire it again. */
export function markFiredInIdleState({ home }: PersistedRootChart, { path, id }: ActorPath): void {
  const holder = path.reduce<Pick<PersistedChart, "actors" | "timers"> | undefined>(
    (outer, key) => outer?.actors[key]?.chart,
    home,
  );
  if (holder) markTimerFired(holder, id);
}

/**
 * Returns the chart in its last idle state, with its present context. No action runs, so nothing is
 * done again. Returns null if the chart has never been idle.
 */
export function restoreIdleState(
  compiled: CompiledChart,
  from: PersistedRootChart,
): PersistedRootChart | null {
  const macrostep = new Macrostep(compiled, from);
  const { chart } = macrostep;
  const { home, actors: now } = chart;
  if (!home) return null;
  delete chart.home;
  delete chart.deferred;
  delete chart.cleanup;
  delete chart.snapshot.order;
  Object.assign(chart.snapshot, { value: home.value, status: "active", output: undefined });
  Object.assign(chart, { actors: home.actors, timers: home.timers });
  // A nested machine that was running before the turn keeps its present state, unless a step runs in it.
  for (const [id, { chart: inner }] of Object.entries(now))
    if (inner && !hasRunningStep(inner) && home.actors[id]?.chart) home.actors[id].chart = inner;
  return macrostep.toPersisted();
}

/** Returns the chart in its initial state, if that state takes prompts and the present one does not. */
export function resetToInitialState(
  compiled: CompiledChart,
  from: PersistedRootChart,
): PersistedRootChart | undefined {
  if (from.snapshot.status !== "active" || takesPrompts(compiled.machine, from)) return undefined;
  try {
    const macrostep = new Macrostep(compiled, null);
    if (!isIdle(macrostep) || !takesPrompts(compiled.machine, macrostep.chart)) return undefined;
    macrostep.chart.snapshot.context = from.snapshot.context;
    return withoutTimers(macrostep.toPersisted());
  } catch {
    return undefined;
  }
}

export function withoutTimers(from: PersistedRootChart): PersistedRootChart {
  const root = copyJson(from);
  for (const [chart] of chartsIn(root)) {
    for (const id of Object.keys(chart.timers)) markTimerFired(chart, id);
  }
  return root;
}

export function takesPrompts(machine: AnyStateMachine, { snapshot }: PersistedChart): boolean {
  return statesAt(machine.root, snapshot.value).some(({ transitions }) =>
    transitions.has("prompt"),
  );
}

export function hasRunningStep(chart: PersistedChart): boolean {
  return actorsIn(chart).some(({ actor }) => isRunningStep(actor));
}
