import type { Failure } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";

/** A drill's session, as its transcript has it. */
export interface DrilledSession {
  id: string;
  /** The answer to the session's last prompt. */
  text: string;
  /** The model's calls, in order. Each has a `result` or an `error`. */
  calls: { tool: string; args: Json; result?: Json; error?: Failure }[];
}

/** Your own check, run once the work is done. It fails by throwing, or by returning `false`. */
export type DrillCheck = (drilled: {
  sessions: DrilledSession[];
  /** The config's folder, in which the plugins ran. */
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
  sessions: DrilledSession[];
  /** The command that runs this drill again. */
  replay: string;
  /** The scratch home. It is kept only after a violation, or if there is something to undo. */
  home?: string;
}
