import type { Json } from "../../protocol/json.ts";
import type { Coverage } from "../steps/coverage.ts";
import type { PlayedSession } from "../steps/played-session.ts";
import type { Step } from "../steps/step.ts";

/**
 * Your own check of the world. A drill runs it once the work is done, and a property after each step.
 * It fails by throwing, or by returning `false`.
 */
export type DrillCheck = (drilled: {
  sessions: PlayedSession[];
  /** The steps that have been played. */
  steps: Step[];
  /** The folder in which the plugins ran. */
  folder: string;
  /** Calls a tool of the drilled system, which is still running. */
  call<Result = Json>(name: string, args?: object, options?: { session?: string }): Promise<Result>;
}) => unknown;

export interface FaultReport {
  action: "kill" | "freeze";
  /** The fault, in the form that `--kill` and `--freeze` take. */
  fault: string;
  /** The ids of the nodes that were killed or frozen. */
  struck: string[];
  /** The tool call that was at the fault's point, if one was. `seq` is its position in its session's log. */
  call?: { tool: string; args?: Json; session?: string; seq?: number };
  /** Milliseconds until a program on the bus could see the fault, or null if none did. */
  detectMs: number | null;
  /** Milliseconds until every target was replaced and on the bus, or null if one never was. */
  restoreMs: number | null;
  /** How many model calls had to be made again. */
  wasted: number;
  /**
   * How many tool calls got an error from Logos, such as `outcome_unknown`, in place of a result.
   */
  lost: number;
  /** How many tool calls ran again. */
  redone: number;
  /** The command that injects this fault again. */
  replay: string;
}

/** What a drill did and found, as `logos drill --json` prints it. */
export interface DrillReport {
  /** Whether there are no violations. */
  ok: boolean;
  violations: string[];
  faults: FaultReport[];
  /**
   * Default or random faults that had no chance to be injected. A fault that you named is a
   * violation instead.
   */
  skipped: (Pick<FaultReport, "action" | "fault"> & { reason: string })[];
  sessions: PlayedSession[];
  /** The states and the tools that the sessions reached, and those that they did not. */
  coverage: Coverage;
  /** With `reset`, a run that failed with the fewest of the faults. */
  shrunk?: Pick<DrillReport, "violations" | "faults" | "replay">;
  /** The command that runs this drill again. */
  replay: string;
  /** The scratch home. It is kept only after a violation, or if there is something to undo. */
  home?: string;
}
