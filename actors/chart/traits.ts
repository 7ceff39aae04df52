// What the interpreter and `logos chart` need to know about Logos's own actors and actions, which are
// otherwise ordinary ones. The steps and patterns of an agent declare their traits here.

import type { JsonObject } from "../../protocol/json.ts";
import type { AbortedStep } from "../../store/chart/persisted-chart.ts";

export interface Traits {
  /** A promise actor that can be sent events, as a sub-agent can. */
  takesEvents?: true;
  /** Marks a machine that only runs other steps. Its events go to those, and theirs go to its parent. */
  wrapper?: "retry" | "map";
  /** For a wrapper, lists its steps that have ended, from its context. */
  endedSteps?(context: JsonObject, id: string): AbortedStep[];
  /** The savepoint that an action sets, or that an undo step goes back to. */
  savepoint?: string;
  /** How a diagram describes it. */
  label?: string;
}

// A registered symbol, so that the traits from another installed copy of Logos are recognised too.
const traitsKey = Symbol.for("logos.traits");
const noTraits: Traits = {};

export function traitsOf(logicOrAction: unknown): Traits {
  return (logicOrAction as { [traitsKey]?: Traits } | undefined)?.[traitsKey] ?? noTraits;
}

export function withTraits<Target extends object>(target: Target, traits: Traits): Target {
  return Object.assign(target, { [traitsKey]: traits });
}
