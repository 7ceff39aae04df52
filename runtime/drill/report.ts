import type { Failure } from "../../protocol/errors.ts";
import type { Json } from "../../protocol/json.ts";

/** One of a drill's sessions, as its transcript has it. */
export interface DrilledSession {
  id: string;
  /** The answer to its last prompt. */
  text: string;
  /** The model's calls, in order. Each has a `result` or an `error`. */
  calls: { tool: string; args: Json; result?: Json; error?: Failure }[];
}

/** The user's own check of the world, once the work is done. It fails by throwing, or with `false`. */
export type DrillCheck = (drilled: {
  sessions: DrilledSession[];
  /** The config's folder, in which the plugins ran. */
  folder: string;
  /** Calls a tool of the drilled system, which is still running. */
  call<Result = Json>(name: string, args?: object, options?: { session?: string }): Promise<Result>;
}) => unknown;

export interface FaultReport {
  action: "kill" | "freeze";
  /** As `--kill` and `--freeze` take it. */
  fault: string;
  /** The ids of the nodes that were struck. */
  struck: string[];
  /** Until a program on the bus could tell. */
  detectMs: number | null;
  /** Until it had all been replaced, and was on the bus. */
  restoreMs: number | null;
  /** Model calls that had to be made again. */
  wasted: number;
  /** Tool calls that got an error of Logos's, such as `outcome_unknown`, in place of a result. */
  lost: number;
  /** Tool calls that ran again. */
  redone: number;
  /** The command that makes this fault again. */
  replay: string;
}

/** What a drill did and found, as `logos drill --json` prints it. */
export interface DrillReport {
  /** Whether there are no violations. */
  ok: boolean;
  violations: string[];
  faults: FaultReport[];
  /** Usual or random faults that had no chance to be made. One that you named is a violation. */
  skipped: (Pick<FaultReport, "action" | "fault"> & { reason: string })[];
  sessions: DrilledSession[];
  /** The command that runs this drill again. */
  replay: string;
  /** The scratch home. It is kept only after a violation, or if there is something to undo. */
  home?: string;
}
