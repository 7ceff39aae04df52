import { systemNodes } from "../../protocol/names.ts";
import type { DependencyState } from "../../protocol/routing/dependency.ts";
import type { StateValue } from "../chart/persisted-chart.ts";
import { eventStream } from "./event-state.ts";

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
  | { type: "death"; id: string; how: string };

/**
 * The stream of these entries. The supervisor writes it, because the observer cannot see the start
 * or the router's deaths.
 */
export const processStream = eventStream(systemNodes.supervisor);
