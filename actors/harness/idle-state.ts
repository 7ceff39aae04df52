import type { AnyStateMachine } from "xstate";
import {
  type ActorPath,
  actorsIn,
  chartsIn,
  markTimerFired,
  nextTimer,
  type PersistedChart,
  type PersistedRootChart,
} from "../../store/chart/persisted-chart.ts";
import { type CompiledChart, statesAt } from "../chart/compile.ts";
import { Macrostep } from "../chart/macrostep.ts";

// Where an agent's turn ends, and how its chart gets back there when a turn is cut short.

/** A state that takes a prompt and waits for nothing else to happen counts as tagged `idle`. */
export function isIdle({ root: { machine, chart } }: Macrostep): boolean {
  if (chart.snapshot.status !== "active") return true;
  if (hasCalls(chart)) return false;
  return isTaggedIdle(machine, chart) || (!nextTimer(chart) && takesPrompts(machine, chart));
}

export function isTaggedIdle(machine: AnyStateMachine, { snapshot }: PersistedChart): boolean {
  return statesAt(machine.root, snapshot.value).some(({ tags }) => tags.includes("idle"));
}

/** For a chart that does not rest, and whose `accepts` is up to date. */
export function isStuck({ chart }: Macrostep): boolean {
  return !hasCalls(chart) && !nextTimer(chart) && chart.accepts.every((type) => type === "cancel");
}

/** Before a move that may begin a turn. */
export function saveIdleState(macrostep: Macrostep): void {
  const { chart } = macrostep;
  if (chart.home || !isIdle(macrostep)) return;
  const { snapshot, actors, timers } = chart;
  chart.home = structuredClone({ value: snapshot.value, actors, timers });
}

/** A first prompt is kept until the chart first rests, however it comes to. */
export function deliverDeferred(macrostep: Macrostep): void {
  const { deferred } = macrostep.chart;
  if (!deferred || !isIdle(macrostep)) return;
  delete macrostep.chart.deferred;
  saveIdleState(macrostep);
  if (macrostep.can(deferred)) macrostep.send(deferred);
}

/** So that a timer which has rung is not put back with the rest. */
export function markFiredInIdleState({ home }: PersistedRootChart, { path, id }: ActorPath): void {
  const holder = path.reduce<Pick<PersistedChart, "actors" | "timers"> | undefined>(
    (outer, key) => outer?.actors[key]?.chart,
    home,
  );
  if (holder) markTimerFired(holder, id);
}

/**
 * Puts a chart back as it was when it last rested, but for its context and the timers that have
 * rung. No action runs, so nothing is done again. Null if it has never rested.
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
  Object.assign(chart.snapshot, { value: home.value, status: "active", output: undefined });
  Object.assign(chart, { actors: home.actors, timers: home.timers });
  // A machine that has run all along keeps what it has learnt.
  for (const [id, { chart: inner }] of Object.entries(now))
    if (inner && !hasCalls(inner) && home.actors[id]?.chart) home.actors[id].chart = inner;
  return macrostep.toPersisted();
}

/** For one that waits for something other than a prompt: its first state, if that takes one. */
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
  const root = structuredClone(from);
  for (const [chart] of chartsIn(root)) {
    for (const id of Object.keys(chart.timers)) markTimerFired(chart, id);
  }
  return root;
}

function takesPrompts(machine: AnyStateMachine, { snapshot }: PersistedChart): boolean {
  return statesAt(machine.root, snapshot.value).some(({ transitions }) =>
    transitions.has("prompt"),
  );
}

function hasCalls(chart: PersistedChart): boolean {
  return actorsIn(chart).some(({ actor }) => actor.call !== undefined);
}
