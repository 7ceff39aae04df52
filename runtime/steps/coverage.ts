// Works out which of a chart's states and of a system's tools some steps have reached. `SessionTrace`
// reports each state as it is entered, and a drill's or a property's verdict lists the rest.
import { activeIn, type MachineOutline, type Outline } from "../../store/chart/outline.ts";
import type { PersistedChart } from "../../store/chart/persisted-chart.ts";

/** A state is named by its machine's id and its path, as in `rollout.releasing.canary`. */
export interface Coverage {
  states: { reached: string[]; missed: string[] };
  tools: { reached: string[]; missed: string[] };
}

export class CoverageRecorder {
  /** Whether each known state has been reached, in the order of the charts. */
  readonly #states = new Map<string, boolean>();
  readonly #tools = new Set<string>();

  addOutline(outline: Outline): void {
    for (const machine of outline.filter(isUsers)) {
      for (const state of machine.states.keys()) {
        const name = nameOf(machine, state);
        if (canRestIn(machine, state) && !this.#states.has(name)) this.#states.set(name, false);
      }
    }
  }

  addState(name: string): void {
    this.#states.set(name, true);
  }

  addTool(name: string): void {
    this.#tools.add(name);
  }

  report(offered: string[]): Coverage {
    const states = [...this.#states.keys()];
    return {
      states: {
        reached: states.filter((name) => this.#states.get(name)),
        missed: states.filter((name) => !this.#states.get(name)),
      },
      tools: {
        reached: [...this.#tools].sort(),
        missed: offered.filter((name) => !this.#tools.has(name)).sort(),
      },
    };
  }
}

/** Names the active states of a chart, and of the machines that it runs. */
export function activeStates(outline: Outline, chart: PersistedChart, index = 0): string[] {
  const machine = outline[index];
  if (!machine) return [];
  const own = isUsers(machine) ? activeIn(machine, chart.snapshot.value) : [];
  const nested = Object.values(chart.actors).flatMap(({ src, chart: inner }) =>
    inner ? activeStates(outline, inner, machine.machines[src] ?? -1) : [],
  );
  return [...own.map((state) => nameOf(machine, state)), ...nested];
}

function isUsers({ id }: MachineOutline): boolean {
  return id !== "map" && id !== "retry";
}

function nameOf(machine: MachineOutline, state: number): string {
  const { key = "", parent } = machine.states[state] ?? {};
  return parent === undefined ? machine.id : `${nameOf(machine, parent)}.${key}`;
}

/** A transcript shows only where a chart stopped, so a state that it may pass through is never missed. */
function canRestIn({ states, transitions }: MachineOutline, state: number): boolean {
  const { kind, parent } = states[state] ?? {};
  const leavesAtOnce = transitions.some(
    ({ from, label }) => from === state && /^always( \[else\])?$/.test(label),
  );
  return (
    parent !== undefined && kind !== "history" && !(kind === "final" && parent > 0) && !leavesAtOnce
  );
}
