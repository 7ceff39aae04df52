import type { ScriptedReply } from "../../actors/model/scripted.ts";
import type { Config } from "../config/schema.ts";
import type { DrillCheck, FaultReport } from "./report.ts";

/** The experiments of the paper, which need no config. */
export type DrillName =
  "kill-points" | "router" | "tool-kills" | "shared-tool" | "churn" | "unhandled-rejection";

/** The flags of `logos drill`. Paths are relative to the working folder. */
export interface DrillOptions {
  /** A config, or its path. The default is `logos.json`. */
  config?: string | Config;
  /** Each session's prompt, or its prompts in order. */
  prompt?: string | string[];
  /** Stands in for the config's model: a script's file, or its replies. */
  script?: string | ScriptedReply[];
  /** Each is `TARGET[+TARGET][@POINT[:TOOL][#N][+MSms]]`, as in `harness@after-return:pay`. */
  kill?: string | string[];
  freeze?: string | string[];
  /** How many random faults to make. The prompts are run in new sessions until all are made. */
  random?: number;
  seed?: number;
  /** How many sessions run at once. */
  sessions?: number;
  /** A function, or a file that has one as its default export. */
  check?: DrillCheck | string;
  /** Lets `outward` tools run, and approves every call that asks. */
  allowOutward?: boolean;
  signal?: AbortSignal;
  /** Called as each fault is mended. Its counts of calls may still grow. */
  onFault?(fault: FaultReport): void;
}
