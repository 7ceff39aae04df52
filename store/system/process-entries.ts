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

/** A line of `logos ps`, with the state of the supervisor's own chart for it. */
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
  /** The plugins that wait for each other, if it is one of them. */
  cycle?: string[];
  parent?: string;
  failure?: string;
};

/** Entries are committed in batches, so each has the `time` at which it happened. */
export type ProcessBody = { time: number } & ProcessChange;

export type ProcessChange =
  /** Every process follows. If there was no `stop` before it, the last supervisor was killed. */
  | { type: "start"; pid: number }
  | { type: "stop" }
  | { type: "process"; process: ProcessState }
  | { type: "gone"; id: string }
  | { type: "death"; id: string; how: string };

/** Written by the supervisor, which unlike the observer sees the start, and the router's deaths. */
export const processStream = eventStream(systemNodes.supervisor);
