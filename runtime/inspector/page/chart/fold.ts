// Folds compound states for the drawing. A folded state is drawn as one box, and takes over the arrows
// that lead into it or out of it.
import type { MachineOutline } from "../../../../store/chart/outline.ts";

export interface FoldedMachine {
  machine: MachineOutline;
  /** The path of each state of `machine`, as in `releasing.paused`. */
  paths: string[];
  /** The indexes of the states that are folded. */
  folded: Set<number>;
  /** For the path of each state that there is, the index of the state that is drawn for it. */
  drawnAs: Map<string, number>;
}

export function pathsOf({ states }: MachineOutline): string[] {
  const paths: string[] = [];
  for (const { key, parent } of states)
    paths.push(parent === undefined ? "" : parent === 0 ? key : `${paths[parent]}.${key}`);
  return paths;
}

export function isAtOrIn(path: string, ancestor: string): boolean {
  return path === ancestor || path.startsWith(`${ancestor}.`);
}

export function fold(whole: MachineOutline, isFolded: (path: string) => boolean): FoldedMachine {
  const allPaths = pathsOf(whole);
  const states: MachineOutline["states"] = [];
  const paths: string[] = [];
  const indexes: number[] = [];
  const hiddenIn = new Map<number, number>();
  for (const [nth, state] of whole.states.entries()) {
    const parent = state.parent === undefined ? undefined : indexes[state.parent];
    if (parent && isFolded(paths[parent] as string)) {
      hiddenIn.set(parent, (hiddenIn.get(parent) ?? 0) + 1);
      indexes.push(parent);
    } else {
      indexes.push(states.push({ ...state, parent }) - 1);
      paths.push(allPaths[nth] as string);
    }
  }
  for (const [index, count] of hiddenIn)
    Object.assign(states[index] ?? {}, { notes: [`${count} states inside`] });
  const isDrawn = (state: number): boolean => paths[indexes[state] ?? 0] === allPaths[state];
  const transitions = whole.transitions.flatMap(({ from, to, label }) => {
    const drawn = { from: indexes[from] ?? 0, to: indexes[to] ?? 0, label };
    return drawn.from !== drawn.to || (isDrawn(from) && isDrawn(to)) ? drawn : [];
  });
  return {
    machine: { ...whole, states, transitions },
    paths,
    folded: new Set(hiddenIn.keys()),
    drawnAs: new Map(allPaths.map((path, nth) => [path, indexes[nth] ?? 0])),
  };
}
