import { systemNodes } from "../../protocol/names.ts";
import type { DependencyState } from "../../protocol/routing/dependency.ts";
import type { StateValue } from "../chart/persisted-chart.ts";
import type { Stream } from "../stream/transcript.ts";

export type NeedRow = {
  name: string;
  optional: boolean;
  state: DependencyState;
  provider?: string;
};

/** A row of `logos ps`. `value` is the state of the supervisor's statechart for that child. */
export type ProcessState = {
  id: string;
  kind: string;
  state: string;
  value?: StateValue;
  pid: number | null;
  machine?: string;
  restarts: number;
  provides: string[];
  waitingFor: string[];
  needs?: NeedRow[];
  /** The plugins that wait for each other, if this is one of them. */
  cycle?: string[];
  parent?: string;
  failure?: string;
};

/** Entries are committed in batches, so each has the `time` at which it happened. */
export type ProcessBody = { time: number } & ProcessChange;

export type ProcessChange =
  /**
   * A supervisor started, and an entry for every process follows. If no `stop` came before, the
   * last supervisor was killed.
   */
  | { type: "start"; pid: number }
  | { type: "stop" }
  | { type: "process"; process: ProcessState }
  | { type: "gone"; id: string }
  /** `failure` is the reason that the process itself gave. */
  | { type: "death"; id: string; how: string; failure?: string };

/**
 * The stream of these entries. The supervisor writes it, because the observer cannot see the start
 * or the router's deaths.
 */
export const processStream: Stream = { kind: "event", name: systemNodes.supervisor };

/** Takes the place of a failure's message, which may quote what an erased session sent. */
export const erasedFailure = "The reason was deleted when a session was erased.";

export type Processes = Map<string, ProcessState>;

export function applyProcessChange(processes: Processes, change: ProcessChange): void {
  if (change.type === "start") processes.clear();
  else if (change.type === "gone") processes.delete(change.id);
  else if (change.type === "process") processes.set(change.process.id, change.process);
  else if (change.type === "death") {
    const process = processes.get(change.id);
    const value = change.id === systemNodes.supervisor ? process?.value : "dead";
    if (process)
      processes.set(change.id, {
        ...process,
        state: "dead",
        value,
        failure: change.failure ?? `It ${change.how}.`,
      });
  } else if (change.type === "stop") {
    const own = processes.get(systemNodes.supervisor);
    if (own) processes.set(own.id, { ...own, state: "stopped", value: "stopped", pid: null });
  }
}
