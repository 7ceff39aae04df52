import {
  adjacencyMapToArray,
  getAdjacencyMap,
  getShortestPaths,
  getStateNodes,
} from "@xstate/graph";
import type { AnyEventObject, AnyMachineSnapshot, AnyStateMachine, StateValue } from "xstate";
import { describeState } from "../../store/chart/persisted-chart.ts";
import { sim } from "../sim/bundle.ts";

/** `cause` is what happens in the world to bring the event about. */
export type Move = AnyEventObject & { cause: string };

/** How to walk one machine with no implementation behind it. */
export interface Walk {
  machine: AnyStateMachine;
  input?: unknown;
  /** `own` is the type of the present state's event that matches, if it has one. */
  moves(
    snapshot: AnyMachineSnapshot,
    own: (pattern: RegExp) => string | undefined,
  ): (Partial<Move> | false | undefined)[];
  /** What, beside its state, decides where it can go next. */
  memory?(snapshot: AnyMachineSnapshot): unknown;
  /** For a machine that never ends: the state that it can always get back to. */
  home?: string;
}

/** `states` are those that it is in from its start on, none twice in a row. */
export type Path = { causes: string[]; states: string[]; after: string[] };

export interface Graph {
  /** The states that some transition enters, even if only to pass through. */
  entered: Set<string>;
  /** Those from which it can neither end nor get home. */
  deadEnds: string[];
  /** For each transition that changes something: the shortest path that ends with it. */
  paths: Path[];
}

export const stateOf = (value: StateValue): string => describeState(value as never);

export function statesIn(machine: AnyStateMachine): string[] {
  return getStateNodes(machine as never).map(({ path }) => path.join("."));
}

export function graphOf({ machine, input, moves, memory, home }: Walk): Graph {
  const { getInitialMicrosteps, getMicrosteps, __unsafe_getAllOwnEventDescriptors } = sim.xstate;
  const keyOf = (snapshot: AnyMachineSnapshot): string =>
    JSON.stringify([snapshot.value, memory?.(snapshot)]);
  const events = (snapshot: AnyMachineSnapshot): Move[] => {
    const types: string[] = __unsafe_getAllOwnEventDescriptors(snapshot);
    const own = (pattern: RegExp): string | undefined => types.find((type) => pattern.test(type));
    return snapshot.status === "active"
      ? (moves(snapshot, own).filter((move) => typeof move === "object" && move.type) as Move[])
      : [];
  };
  const options = {
    input,
    events,
    serializeState: keyOf,
    serializeEvent: ({ cause }: Move) => cause,
  } as never;
  const edges = adjacencyMapToArray(getAdjacencyMap(machine as never, options)) as unknown as {
    state: AnyMachineSnapshot;
    event: Move;
    nextState: AnyMachineSnapshot;
  }[];
  const shortest = getShortestPaths(machine as never, options) as unknown as {
    state: AnyMachineSnapshot;
    steps: { state: AnyMachineSnapshot; event: Move }[];
  }[];
  const stepsTo = new Map(shortest.map(({ state, steps }) => [keyOf(state), steps]));

  const passed = [
    ...getInitialMicrosteps(machine, input as never),
    ...edges.flatMap(({ state, event }) => getMicrosteps(machine, state, event)),
  ];
  const nodesOf = ([snapshot]: (typeof passed)[number]): string[] =>
    (snapshot as AnyMachineSnapshot)._nodes.map(({ path }: { path: string[] }) => path.join("."));

  const ends = shortest.filter(({ state }) =>
    home ? stateOf(state.value) === home : state.status === "done",
  );
  const sound = new Set(ends.map(({ state }) => keyOf(state)));
  for (const key of sound)
    for (const { state, nextState } of edges) if (keyOf(nextState) === key) sound.add(keyOf(state));

  const paths = edges
    .filter(({ state, nextState }) => keyOf(state) !== keyOf(nextState))
    .map(({ state, event, nextState }): Path => {
      const steps = [...(stepsTo.get(keyOf(state)) ?? []), { event, state: nextState }];
      const after = steps.map((step) => stateOf(step.state.value));
      return {
        causes: steps.slice(1).map((step) => step.event.cause),
        states: withoutRepeats(after),
        after,
      };
    });
  return {
    entered: new Set(passed.flatMap(nodesOf)),
    deadEnds: [...stepsTo.keys()].filter((key) => !sound.has(key)),
    paths,
  };
}

export function withoutRepeats(states: string[]): string[] {
  return states.filter((state, i) => state !== states[i - 1]);
}
