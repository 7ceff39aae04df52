import xstate = require("xstate");

export type DependencyState = "waiting" | "active" | "closed";

/** What a membership event means for one capability. */
export type DependencyEvent =
  /** A provider was bound to the capability, perhaps in place of another. */
  | "bound"
  | "unbound"
  /** A provider that was marked as `leaving` has been unmounted. */
  | "released";

/**
 * The statechart of a dependency on one capability. Every node runs it on the same events, so all
 * agree on its state.
 */
export const dependencyMachine = xstate.createMachine({
  id: "dependency",
  types: { events: {} as { type: DependencyEvent } },
  initial: "waiting",
  states: {
    waiting: { on: { bound: "active", released: "closed" } },
    active: { on: { bound: "active", unbound: "waiting" } },
    closed: { on: { bound: "active" } },
  },
});

/**
 * Caches the nine possible transitions, because one membership event can change a thousand
 * capabilities.
 */
const transitions = new Map<string, DependencyState>();

export function dependencyAfter(value: DependencyState, type: DependencyEvent): DependencyState {
  let next = transitions.get(value + type);
  if (!next) {
    const before = dependencyMachine.resolveState({ value, context: {} });
    next = xstate.transition(dependencyMachine, before, { type })[0].value as DependencyState;
    transitions.set(value + type, next);
  }
  return next;
}
