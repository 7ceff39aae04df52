import type { AnyStateMachine } from "xstate";
import {
  actorsIn,
  type Chart,
  chartsIn,
  nextTimer,
  type Place,
  type RootChart,
  spendTimer,
} from "../../store/chart/persisted-chart.ts";
import { type Program, statesAt } from "../chart/compile.ts";
import { Move } from "../chart/macrostep.ts";

// Where an agent's turn ends, and how its chart gets back there when a turn is cut short.

/** A state that takes a prompt and waits for nothing else to happen counts as tagged `idle`. */
export function rests({ root: { machine, chart } }: Move): boolean {
  if (chart.snapshot.status !== "active") return true;
  if (hasCalls(chart)) return false;
  return isTaggedIdle(machine, chart) || (!nextTimer(chart) && takesPrompts(machine, chart));
}

export function isTaggedIdle(machine: AnyStateMachine, { snapshot }: Chart): boolean {
  return statesAt(machine.root, snapshot.value).some(({ tags }) => tags.includes("idle"));
}

/** For a chart that does not rest, and whose `accepts` is up to date. */
export function isStuck({ chart }: Move): boolean {
  return !hasCalls(chart) && !nextTimer(chart) && chart.accepts.every((type) => type === "cancel");
}

/** Before a move that may begin a turn. */
export function noteHome(move: Move): void {
  const { chart } = move;
  if (chart.home || !rests(move)) return;
  const { snapshot, actors, timers } = chart;
  chart.home = structuredClone({ value: snapshot.value, actors, timers });
}

/** A first prompt is kept until the chart first rests, however it comes to. */
export function deliverDeferred(move: Move): void {
  const { deferred } = move.chart;
  if (!deferred || !rests(move)) return;
  delete move.chart.deferred;
  noteHome(move);
  if (move.can(deferred)) move.send(deferred);
}

/** So that a timer which has rung is not put back with the rest. */
export function spendAtHome({ home }: RootChart, { path, id }: Place): void {
  const holder = path.reduce<Pick<Chart, "actors" | "timers"> | undefined>(
    (outer, key) => outer?.actors[key]?.chart,
    home,
  );
  if (holder) spendTimer(holder, id);
}

/**
 * Puts a chart back as it was when it last rested, but for its context and the timers that have
 * rung. No action runs, so nothing is done again. Null if it has never rested.
 */
export function goHome(program: Program, from: RootChart): RootChart | null {
  const move = new Move(program, from);
  const { chart } = move;
  const { home, actors: now } = chart;
  if (!home) return null;
  delete chart.home;
  delete chart.deferred;
  Object.assign(chart.snapshot, { value: home.value, status: "active", output: undefined });
  Object.assign(chart, { actors: home.actors, timers: home.timers });
  // A machine that has run all along keeps what it has learnt.
  for (const [id, { chart: inner }] of Object.entries(now))
    if (inner && !hasCalls(inner) && home.actors[id]?.chart) home.actors[id].chart = inner;
  return move.finish();
}

/** For one that waits for something other than a prompt: its first state, if that takes one. */
export function goToStart(program: Program, from: RootChart): RootChart | undefined {
  if (from.snapshot.status !== "active" || takesPrompts(program.machine, from)) return undefined;
  try {
    const move = new Move(program, null);
    if (!rests(move) || !takesPrompts(program.machine, move.chart)) return undefined;
    move.chart.snapshot.context = from.snapshot.context;
    return dropTimers(move.finish());
  } catch {
    return undefined;
  }
}

export function dropTimers(from: RootChart): RootChart {
  const root = structuredClone(from);
  for (const [chart] of chartsIn(root)) {
    for (const id of Object.keys(chart.timers)) spendTimer(chart, id);
  }
  return root;
}

function takesPrompts(machine: AnyStateMachine, { snapshot }: Chart): boolean {
  return statesAt(machine.root, snapshot.value).some(({ transitions }) =>
    transitions.has("prompt"),
  );
}

function hasCalls(chart: Chart): boolean {
  return actorsIn(chart).some(({ actor }) => actor.call !== undefined);
}
