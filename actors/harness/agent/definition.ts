import type { AnyStateMachine } from "xstate";
import type { StoredChart } from "../../chart/compile.ts";

/** What `defineAgent` takes and returns. */
export interface Agent<Machine extends AnyStateMachine = AnyStateMachine> {
  /** It is sent `{ type: "prompt", text }`. A turn ends in a state tagged `idle`, or a final one. */
  machine: Machine;
  /** What its `agent` steps can run, by name. */
  agents?: Record<string, Agent>;
  /** Raise it when a session that is under way could not go on as it is. The default is 1. */
  version?: number;
  /** Returns where a session is in this version, given where it was in the version `from`. */
  migrate?(stored: StoredChart, from: number): StoredChart;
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
export function defineAgent<Machine extends AnyStateMachine>(
  agent: Agent<Machine>,
): Agent<Machine> {
  return agent;
}
