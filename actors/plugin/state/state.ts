// The state of a plugin that has a machine. The persisted chart is stored as the plugin's state, so
// it is committed with a call's result, undone and restored exactly as any other state is.

import { uniqueId } from "../../../protocol/call-id.ts";
import { isObject, type Json, type JsonObject, toJson } from "../../../protocol/json.ts";
import { applyPatches, diff, type Patch } from "../../../store/chart/patch.ts";
import { shapeOfChart } from "../../../store/chart/persisted-chart.ts";
import { chartKey } from "../../../store/plugin/keys.ts";
import { chartIn, emptyShape, plainShape, summaryOf } from "../../../store/plugin/scope-states.ts";
import { describeIgnored } from "../../../store/session/entries.ts";
import type { CompiledChart } from "../../chart/compile.ts";
import { checkEvent, eventRefused, runActions } from "../../chart/effects.ts";
import { Macrostep } from "../../chart/macrostep.ts";
import { migrateSnapshot } from "../../chart/migrate-snapshot.ts";
import { storedFormOf } from "../../chart/stored-chart.ts";
import type { ToolContext } from "../definition.ts";

export const stateRule = 'only a tool with effect: "state" may change ctx.state';

/** A plugin's state as a tool sees it. */
export interface StateView {
  value: Json;
  machine?: ToolContext["machine"];
}

export interface StateDraft extends StateView {
  /** Ends the draft. `what` names the state in errors. */
  finish(what: string): Patch[];
  committed?(): void;
}

/** Returns the state to store after a macrostep. Each new promise actor gets a call id and its input. */
export function storedAfter(macrostep: Macrostep): Json {
  for (const { id, actor, input } of macrostep.started) {
    actor.call = uniqueId();
    if (input !== undefined) actor.input = toJson(input, `The input of the actor "${id}"`);
  }
  return { [chartKey]: macrostep.toPersisted() };
}

/** Runs a committed macrostep's actions, and logs the events that nothing took. */
export function afterCommit({ requests }: Macrostep): void {
  for (const ignored of requests.ignored)
    console.error(`Its machine ignored ${describeIgnored(ignored)}.`);
  runActions(requests.actions);
}

export class ChartDraft implements StateDraft {
  readonly machine: ToolContext["machine"];
  readonly #stored: Json;
  readonly #macrostep: Macrostep;
  /** The error of a transition that threw. The macrostep is then half made, even if the tool catches it. */
  #broken: unknown;

  constructor(compiled: CompiledChart, stored: Json, writable: boolean) {
    const macrostep = new Macrostep(compiled, chartIn(stored));
    this.#stored = stored;
    this.#macrostep = macrostep;
    this.machine = {
      get value() {
        return structuredClone(macrostep.chart.snapshot.value);
      },
      can: (event) => macrostep.can(checkEvent(event)),
      send: (given) => {
        if (!writable) throw new Error('only a tool with effect: "state" may send an event');
        const event = checkEvent(given);
        if (!macrostep.can(event)) throw eventRefused(event, macrostep.toPersisted());
        try {
          macrostep.send(event);
        } catch (error) {
          this.#broken = error;
          throw error;
        }
      },
    };
  }

  /** A frozen copy of the machine's context. */
  get value(): Json {
    const value = structuredClone(this.#macrostep.chart.snapshot.context);
    return applyPatches(null, [["=", [], value]]);
  }

  set value(_: Json) {
    throw new Error("ctx.state is the machine's context, so only ctx.machine.send() changes it");
  }

  finish(): Patch[] {
    if (this.#broken) throw this.#broken;
    return diff(this.#stored, storedAfter(this.#macrostep));
  }

  committed(): void {
    afterCommit(this.#macrostep);
  }
}

/** Whether a state of this shape is one that this machine, or a plugin with none, could have written. */
export function isShapeCompatible(compiled: CompiledChart | undefined, shape: string): boolean {
  return shape === emptyShape || shape === (compiled ? shapeOfChart(compiled) : plainShape);
}

/**
 * Migrates one scope's state. `migrate` returns undefined if the version has not changed. If the
 * plugin has gained or lost its machine, the plain state and the machine's context stand for each
 * other.
 */
export async function migrateState(
  compiled: CompiledChart | undefined,
  stored: Json,
  migrate: (state: Json) => Promise<Json | undefined>,
): Promise<Json> {
  const chart = chartIn(stored);
  if (!compiled) {
    const state = chart ? chart.snapshot.context : stored;
    const migrated = await migrate(state);
    return migrated === undefined ? state : migrated;
  }
  if (!chart && summaryOf(stored)[0] === emptyShape) return stored;
  const from = chart ?? chartIn(storedAfter(new Macrostep(compiled, null)));
  if (!from || !(chart || isObject(stored))) throw new Error("its state is not an object");
  if (!chart) Object.assign(from.snapshot.context, stored as JsonObject);
  const to = await migrate(storedFormOf(from) as Json);
  return storedAfter(migrateSnapshot(compiled, from, to === undefined ? undefined : { to }));
}
