import type { AnyStateMachine } from "xstate";
import type { StoredChart } from "../../chart/compile.ts";

/** What `defineAgent` takes and returns. */
export interface Agent<Machine extends AnyStateMachine = AnyStateMachine> {
  /**
   * The statechart. A prompt reaches it as `{ type: "prompt", text }`. A turn ends in a state that
   * is tagged `idle`, or in a final state.
   */
  machine: Machine;
  /** The sub-agents that the machine's `agent` steps can run, by name. The default is none. */
  agents?: Record<string, Agent>;
  /** Raise this when existing sessions need `migrate` to go on. The default is 1. */
  version?: number;
  /** Returns a session's state and context in this version, given those stored by version `from`. */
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
