import type { StateValue } from "./persisted-chart.ts";

export type OutlinedState = {
  key: string;
  kind: "atomic" | "compound" | "parallel" | "final" | "history";
  /** The parent's index in `states`. The root has index 0, and no parent. */
  parent?: number;
  initial?: true;
  /** The state's tags, actors, entry and exit actions, and its transitions that have no target. */
  notes: string[];
  /** The retries, maps, savepoints and typed sub-agents among the notes, which a diagram shows too. */
  patterns?: string[];
};

type OutlinedTransition = { from: number; to: number; label: string };

export type MachineOutline = {
  id: string;
  /** The states, each after its parent. Other fields refer to a state by its index here. */
  states: OutlinedState[];
  transitions: OutlinedTransition[];
  /** For each actor that is itself a machine, that machine's index in the `Outline`. */
  machines: Record<string, number>;
};

/** What is needed to draw a machine without its code: the machine, then those that it can run. */
export type Outline = MachineOutline[];

export function childrenOf({ states }: MachineOutline, parent: number): number[] {
  return states.flatMap((state, index) => (state.parent === parent ? index : []));
}

function isWithin(machine: MachineOutline, state: number, ancestor: number): boolean {
  const parent = machine.states[state]?.parent;
  return parent !== undefined && (parent === ancestor || isWithin(machine, parent, ancestor));
}

/** Returns the indexes of the states that `value` names. */
export function activeIn(machine: MachineOutline, value: StateValue, parent = 0): number[] {
  const inner = typeof value === "string" ? { [value]: {} } : value;
  return Object.entries(inner).flatMap(([key, rest]) => {
    const state = machine.states.findIndex((each) => each.parent === parent && each.key === key);
    return state < 0 ? [] : [state, ...activeIn(machine, rest, state)];
  });
}

/** Returns the state value whose innermost state is `leaf`, in a machine with no parallel states. */
export function valueAt({ states }: MachineOutline, leaf: string): StateValue | undefined {
  let state = states.findLast(({ key }) => key === leaf);
  let value: StateValue | undefined = state?.key;
  while (state?.parent && value) {
    state = states[state.parent];
    value = { [state?.key ?? ""]: value };
  }
  return value;
}

/** `fromWithin` means that the arrow can be taken in any state inside `from`, and leads to one of them. */
export type Arrow = { from: number; to: number; labels: string[]; fromWithin: boolean };

/** The transitions as they are drawn: one arrow for each pair of states. */
export function arrowsOf(machine: MachineOutline): Arrow[] {
  const arrows = new Map<string, Arrow>();
  const first = machine.states.findIndex(({ parent, initial }) => parent === 0 && initial);
  for (const { from, to: target, label } of machine.transitions) {
    // The root is the whole drawing, so nothing can point at it.
    const to = target || (first > 0 ? first : 1);
    const fromWithin = isWithin(machine, to, from);
    const arrow = arrows.get(`${from} ${to}`) ?? { from, to, labels: [], fromWithin };
    if (!arrow.labels.includes(label)) arrow.labels.push(label);
    if (machine.states[to]) arrows.set(`${from} ${to}`, arrow);
  }
  return [...arrows.values()];
}
