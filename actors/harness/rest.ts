import { type AnyStateMachine, createMachine } from "xstate";
import {
  actorsIn,
  type Chart,
  chartsIn,
  nextTimer,
  type RootChart,
  spendTimer,
} from "../../store/chart.ts";
import { maxMicrosteps, type Program, statesAt } from "../chart/machine.ts";
import { Move } from "../chart/move.ts";

// Where an agent's turn ends, and how its chart gets back there when a turn is cut short.

const returnEvent = "xstate.logos.return";

/** A state that takes a prompt and waits for nothing else to happen counts as tagged `idle`. */
export function rests({ root: { machine, chart } }: Move): boolean {
  if (chart.snapshot.status !== "active") return true;
  if (hasCalls(chart)) return false;
  if (isTaggedIdle(machine, chart)) return true;
  const active = statesAt(machine.root, chart.snapshot.value);
  return !nextTimer(chart) && active.some(({ transitions }) => transitions.has("prompt"));
}

export function isTaggedIdle(machine: AnyStateMachine, { snapshot }: Chart): boolean {
  return statesAt(machine.root, snapshot.value).some(({ tags }) => tags.includes("idle"));
}

/** For a chart that does not rest, and whose `accepts` is up to date. */
export function isStuck({ chart }: Move): boolean {
  return !hasCalls(chart) && !nextTimer(chart) && chart.accepts.every((type) => type === "cancel");
}

/**
 * As if the root had a transition to where the chart last rested: exit and entry actions run, and
 * `after` timers start afresh. If that fails, it is put there without them. The context is kept.
 * Undefined if there is nowhere to go, so that the next turn begins the chart again.
 */
export function goHome(program: Program, from: RootChart): Move | undefined {
  const { machine } = program;
  const { home, snapshot } = from;
  if (home === undefined) return undefined;
  const stopped = (): Move => {
    const move = new Move(program, from);
    delete move.chart.deferred;
    for (const [id, { src, invoked, call, chart }] of Object.entries(move.chart.actors)) {
      if (call === undefined && !(chart && hasCalls(chart))) continue;
      if (invoked) move.chart.actors[id] = { src, invoked };
      else delete move.chart.actors[id];
    }
    return move;
  };
  if (JSON.stringify(snapshot.value) === JSON.stringify(home)) return stopped();
  const homeStates = statesAt(machine.root, home);
  try {
    const move = stopped();
    const target = homeStates.filter(({ states }) => Object.keys(states).length === 0);
    move.root.machine = withReturn(
      machine,
      target.map(({ id }) => `#${id}`),
    );
    move.send({ type: returnEvent });
    move.root.machine = machine;
    move.finish();
    if (rests(move)) return move;
  } catch {
    // The turn already has its error, which this one would only hide.
  }
  const move = new Move(program, dropTimers(stopped().chart));
  Object.assign(move.chart.snapshot, { value: home, status: "active" });
  const invokes = homeStates.flatMap(({ invoke }) => invoke);
  move.chart.actors = Object.fromEntries(
    invokes.map(({ id, src }) => [id, { src: src as string, invoked: true }]),
  );
  return move;
}

export function dropTimers(from: RootChart): RootChart {
  const root = structuredClone(from);
  for (const [chart] of chartsIn(root)) {
    for (const id of Object.keys(chart.timers)) spendTimer(chart, id);
  }
  return root;
}

function hasCalls(chart: Chart): boolean {
  return actorsIn(chart).some(({ actor }) => actor.call !== undefined);
}

function withReturn(
  { config, implementations }: AnyStateMachine,
  target: string[],
): AnyStateMachine {
  const on = { ...config.on, [returnEvent]: { target } };
  const options = { ...config.options, maxIterations: maxMicrosteps };
  return createMachine({ ...config, on, options } as never, implementations as never);
}
