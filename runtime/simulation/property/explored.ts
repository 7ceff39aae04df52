// Remembers where the cases of a search have been. Steps that are drawn at random seldom get far into a
// chart, so `checkAgent` starts many cases from a place that earlier ones have seldom reached.
import { describeState } from "../../../store/chart/persisted-chart.ts";
import type { Step } from "../../steps/step.ts";
import type { Case } from "./case.ts";

/** `steps` are the fewest that are known to lead to a place, and `visits` counts the steps drawn there. */
export type Route = { steps: Step[]; visits: number };

/** A step's kind, or the type of the event that it sends. */
function nameOf(step: Step): string {
  if (!("send" in step)) return Object.keys(step)[0] ?? "";
  return `send ${typeof step.send === "string" ? step.send : step.send.type}`;
}

/** Whether a step counts towards `maxSteps`. */
export function isAction(step: Step): boolean {
  return !("wait" in step || "kill" in step || "replies" in step);
}

/** A place is a session's state, together with the step that led there. */
export function placeOf({ trace: { root }, steps }: Case): string {
  const last = steps.findLast(isAction);
  const state = root.outline && root.chart ? describeState(root.chart.snapshot.value) : "";
  return JSON.stringify([state, !!root.openTurn, last && nameOf(last)]);
}

export class Explored {
  readonly #routes = new Map<string, Route>();
  /** Each move that has been made. A move is a place and the name of a step that was drawn there. */
  readonly #moves = new Set<string>();
  readonly #restartedMoves = new Set<string>();

  get routes(): Route[] {
    return [...this.#routes.values()];
  }

  hasTried(place: string, name: string): boolean {
    return this.#moves.has(place + name);
  }

  /** Notes that the step `name` was drawn where `played` now is, and returns that move. */
  add(played: Case, name: string): string {
    const place = placeOf(played);
    const { steps, visits = 0 } = this.#routes.get(place) ?? {};
    const lengthOf = (list: Step[]): number => list.filter((step) => !("replies" in step)).length;
    // A route that is as short takes the old one's place, so that its prompts and fields vary.
    const isKept = steps && lengthOf(steps) < played.steps.length;
    this.#routes.set(place, { steps: isKept ? steps : played.savedSteps, visits: visits + 1 });
    this.#moves.add(place + name);
    return place + name;
  }

  /** Notes that these moves are played after a restart, and returns whether that is new for any. */
  addRestarted(moves: string[]): boolean {
    const { size } = this.#restartedMoves;
    // A second time round a loop counts as new, since a counter may be what a restart loses.
    for (const [i, move] of moves.entries())
      this.#restartedMoves.add(move + moves.slice(0, i).filter((each) => each === move).length);
    return this.#restartedMoves.size > size;
  }
}
