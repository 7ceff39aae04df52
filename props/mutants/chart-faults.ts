import type { Mutant } from "./mutant.ts";

/** The faults in the statechart interpreter, and in the patterns that agents use. */
export const chartMutants: Mutant[] = [
  {
    name: "a timer that replaces an earlier one with its id",
    property: "differential",
    file: "actors/chart/timers.ts",
    from: "id !== undefined && timers[id]?.at === undefined",
    to: "id !== undefined",
  },
  {
    name: "timers that are due together fire in the order of their machines",
    property: "differential",
    file: "store/chart/persisted-chart.ts",
    from: "a.at - b.at || a.order - b.order",
    to: "a.at - b.at",
  },
  {
    name: "parallel regions that forget the order in which they were entered",
    property: "differential",
    file: "actors/chart/xstate-adapter.ts",
    from: "if (needsOrder(snapshot.machine))",
    to: "if (false as boolean)",
  },
  {
    name: "an actor that is stopped before the events that were sent to it",
    property: "differential",
    file: "actors/chart/delivery.ts",
    from: 'to?.status === "running" ? () =>',
    to: "false as boolean ? () =>",
  },
  {
    name: "an event that is dropped in silence",
    property: "differential",
    file: "actors/chart/delivery.ts",
    from: "requests.ignore(event, address, hasEnded)",
    to: "void 0",
  },
  {
    name: "a retry of a call whose outcome is unknown",
    property: "patterns",
    file: "actors/harness/agent/retry.ts",
    from: 'error.code !== "outcome_unknown" &&',
    to: "",
  },
  {
    name: "a map that runs all its items at once",
    property: "patterns",
    file: "actors/harness/agent/map.ts",
    from: "concurrency - countRunning(context)",
    to: "items.length",
  },
  {
    name: "an undo step that goes back past its savepoint",
    property: "patterns",
    file: "actors/harness/undo/step.ts",
    from: "{ after: to, before",
    to: "{ after: 0, before",
  },
  {
    name: "a cleanup that begins while sub-agents still run",
    property: "patterns",
    file: "actors/harness/interpreter/interpreter.ts",
    from: " || calls.abandonedSubAgents.size > 0) return;",
    to: ") return;",
  },
  {
    name: "a repeated cancel that cuts a cleanup short",
    property: "patterns",
    file: "actors/harness/turns.ts",
    from: "args.force === true",
    to: "args.force === true || !!turn?.cancelled",
  },
  {
    name: "a sub-agent that never reads its parent's events",
    property: "patterns",
    file: "actors/harness/steps/sub-agent-messages.ts",
    from: "this.#due.size === 0 || !this.#canReceive",
    to: "this.#due.size >= 0 || !this.#canReceive",
  },
  {
    name: "an event that comes too late, and is not recorded as ignored",
    property: "patterns",
    file: "actors/harness/steps/sub-agent-step.ts",
    from: 'batch.add({ type: "event.ignored", event, to, reason })',
    to: "[batch, event, to, reason]",
  },
];
