import type { AnyStateMachine, ContextFrom, StateValueFrom } from "xstate";
import type { Failure } from "../../../protocol/errors.ts";
import type { Json } from "../../../protocol/json.ts";
import type { MigratedChart, StoredChart } from "../../chart/stored-chart.ts";
import type { ArgsOf } from "../../plugin/definition.ts";
import type { AsJson, Untyped } from "../../plugin/tool-types.ts";
import type { Strict } from "./strict.ts";

/** Says why a turn is being aborted, and what became of each step that was running. */
type AbortEvent = {
  type: "logos.abort";
  reason: "cancel" | "failure";
  error: Failure;
  steps: ({ id: string } & ({ output: Json } | { error: Failure }))[];
};

/** Some schemas type an object with no fields as one that can have none, not even `type`. */
export type EventOf<Type, Fields> = { type: Type } & (Fields extends Record<string, never>
  ? unknown
  : Fields);

/** The events that Logos sends a chart, for `setup({ types })`: a prompt, `logos.abort`, and `Events`. */
export type AgentEvent<Events extends Record<string, object> = Record<never, never>> =
  | AbortEvent
  | {
      [Type in keyof Events | "prompt"]: EventOf<
        Type,
        Type extends keyof Events ? AsJson<ArgsOf<Events[Type]>> : unknown
      > &
        (Type extends "prompt" ? { text: string } : unknown);
    }[keyof Events | "prompt"];

/** A state of an earlier version. It can be compared with any name, and returned as it is. */
type StoredValue = (string | Record<string, Untyped>) & { readonly "~stored": true };

/** A state's value may stop at any level, and the machine then enters the initial states below it. */
type PartOf<Value> = Value extends string
  ? Value
  : (keyof Value & string) | { [Key in keyof Value]?: PartOf<Value[Key]> | StoredValue };

type MigrateFrom<Machine> = Machine extends Strict
  ? StoredChart<StoredValue>
  : { value: Untyped; context: Untyped; history?: Untyped; actors?: Untyped };

type MigrateTo<Machine extends AnyStateMachine> = MigratedChart<
  Machine extends Strict ? PartOf<StateValueFrom<Machine>> | StoredValue : KeepingLiterals,
  Machine extends Strict ? ContextFrom<Machine> : Untyped
>;

/** Any value. It only keeps TypeScript from widening a state's name to `string` before that is checked. */
type KeepingLiterals =
  "" | { [state: string]: KeepingLiterals } | NonNullable<unknown> | null | undefined;

/** What `defineAgent` takes and returns. */
export interface Agent<
  Machine extends AnyStateMachine = AnyStateMachine,
  Events extends Record<string, object> = Record<string, object>,
> {
  /**
   * The statechart. A prompt reaches it as `{ type: "prompt", text }`. A turn ends in a state that
   * is tagged `idle`, or in a final state.
   */
  machine: Machine;
  /** The sub-agents that the machine's `agent` steps can run, by name. The default is none. */
  agents?: Record<string, Agent>;
  /**
   * The events that may come from outside, each with a zod object or JSON Schema for its other fields.
   * Any other event but a prompt is refused. By default any event may come, unchecked.
   */
  events?: Events;
  /** How long the chart may take to handle `logos.abort`, in milliseconds. The default is 300,000. */
  cleanupMs?: number;
  /** Raise this when existing sessions need `migrate` to go on. The default is 1. */
  version?: number;
  /** Returns a session's chart in this version, given the one stored by version `from`. */
  migrate?(stored: MigrateFrom<Machine>, from: number): NoInfer<MigrateTo<Machine>>;
}

/**
 * Declares an agent, to be the default export of the file that the config's `agent` names.
 *
 * @example
 * export default defineAgent({
 *   machine: setup({ actors: steps }).createMachine({
 *     initial: "ready",
 *     states: {
 *       ready: { tags: "idle", on: { prompt: "answering" } },
 *       answering: { invoke: { src: "model", onDone: "ready" } },
 *     },
 *   }),
 * });
 */
export function defineAgent<
  Machine extends AnyStateMachine,
  Events extends Record<string, object> = Record<string, object>,
>(agent: Agent<Machine, Events>): Agent<Machine, Events> {
  return agent;
}
