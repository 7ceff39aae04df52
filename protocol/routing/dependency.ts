import xstate = require("xstate");

export type DependencyState = "waiting" | "active" | "closed";

/** What the event log says of one capability. */
export type DependencyEvent =
  /** A provider was bound to it, perhaps in place of another. */
  | "bound"
  | "unbound"
  /** A provider of it that had announced that it was leaving has been let go. */
  | "released";

/** A dependency on one capability. Every node runs it on the same events, and so agrees. */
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

/** One event can move a thousand capabilities, and the machine has only nine answers. */
const answers = new Map<string, DependencyState>();

export function dependencyAfter(value: DependencyState, type: DependencyEvent): DependencyState {
  let next = answers.get(value + type);
  if (!next) {
    const before = dependencyMachine.resolveState({ value, context: {} });
    next = xstate.transition(dependencyMachine, before, { type })[0].value as DependencyState;
    answers.set(value + type, next);
  }
  return next;
}
