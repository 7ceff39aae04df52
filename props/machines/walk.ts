// Explores every state and transition of a statechart with no implementation behind it, for
// `expectSound`. The result is a path to each transition, which is then run on the real
// implementation.
import {
  adjacencyMapToArray,
  getAdjacencyMap,
  getShortestPaths,
  getStateNodes,
} from "@xstate/graph";
import type { AnyEventObject, AnyMachineSnapshot, AnyStateMachine, StateValue } from "xstate";
import { describeState } from "../../store/chart/persisted-chart.ts";
import { sim } from "../sim/bundle.ts";

/** An event, and the `cause` in the outside world that triggers it. */
export type CausedEvent = AnyEventObject & { cause: string };

/** How to walk one machine with no implementation behind it. */
export interface Walk {
  machine: AnyStateMachine;
  input?: unknown;
  /**
   * Returns the possible events. `own` returns the type of the current state's event that matches,
   * if any.
   */
  moves(
    snapshot: AnyMachineSnapshot,
    own: (pattern: RegExp) => string | undefined,
  ): (Partial<CausedEvent> | false | undefined)[];
  /** Returns the part of the context that decides where the statechart can go next. */
  memory?(snapshot: AnyMachineSnapshot): unknown;
  /** The state that a statechart which never ends can always return to. */
  restingState?: string;
}

/**
 * `after` has the first state and the state after each cause, and `states` is the same without
 * repeats.
 */
export type Path = { causes: string[]; states: string[]; after: string[] };

export interface Graph {
  /** The states that some transition enters, even if only to pass through. */
  entered: Set<string>;
  /** The states from which the statechart can neither end nor reach its `restingState`. */
  deadEnds: string[];
  /** The shortest path that ends with each transition that changes something. */
  paths: Path[];
}

export const stateOf = (value: StateValue): string => describeState(value as never);

export function statesIn(machine: AnyStateMachine): string[] {
  return getStateNodes(machine as never).map(({ path }) => path.join("."));
}

export function graphOf({ machine, input, moves, memory, restingState }: Walk): Graph {
  const { getInitialMicrosteps, getMicrosteps, __unsafe_getAllOwnEventDescriptors } = sim.xstate;
  const keyOf = (snapshot: AnyMachineSnapshot): string =>
    JSON.stringify([snapshot.value, memory?.(snapshot)]);
  const events = (snapshot: AnyMachineSnapshot): CausedEvent[] => {
    const types: string[] = __unsafe_getAllOwnEventDescriptors(snapshot);
    const own = (pattern: RegExp): string | undefined => types.find((type) => pattern.test(type));
    return snapshot.status === "active"
      ? (moves(snapshot, own).filter(
          (move) => typeof move === "object" && move.type,
        ) as CausedEvent[])
      : [];
  };
  const options = {
    input,
    events,
    serializeState: keyOf,
    serializeEvent: ({ cause }: CausedEvent) => cause,
  } as never;
  const edges = adjacencyMapToArray(getAdjacencyMap(machine as never, options)) as unknown as {
    state: AnyMachineSnapshot;
    event: CausedEvent;
    nextState: AnyMachineSnapshot;
  }[];
  const shortest = getShortestPaths(machine as never, options) as unknown as {
    state: AnyMachineSnapshot;
    steps: { state: AnyMachineSnapshot; event: CausedEvent }[];
  }[];
  const stepsTo = new Map(shortest.map(({ state, steps }) => [keyOf(state), steps]));

  const passed = [
    ...getInitialMicrosteps(machine, input as never),
    ...edges.flatMap(({ state, event }) => getMicrosteps(machine, state, event)),
  ];
  const nodesOf = ([snapshot]: (typeof passed)[number]): string[] =>
    (snapshot as AnyMachineSnapshot)._nodes.map(({ path }: { path: string[] }) => path.join("."));

  const ends = shortest.filter(({ state }) =>
    restingState ? stateOf(state.value) === restingState : state.status === "done",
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
