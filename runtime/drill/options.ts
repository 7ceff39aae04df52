import type { ScriptedReply } from "../../actors/model/scripted.ts";
import type { Config } from "../config/schema.ts";
import type { Step } from "../steps/step.ts";
import type { DrillCheck, FaultReport } from "./report.ts";

/** The paper's experiments, which need no config. */
export type DrillName =
  "kill-points" | "router" | "tool-kills" | "shared-tool" | "churn" | "unhandled-rejection";

/** `folder` is the config's, in which the plugins run. */
export type DrillReset = (world: { folder: string }) => unknown;

/** The flags of `logos drill`. Paths are relative to the working folder. */
export interface DrillOptions {
  /** A config, or its path. The default is `logos.json`. */
  config?: string | Config;
  /**
   * Each session's prompt, or its prompts in order. Required unless there are `steps` or a `script`.
   * With only a script, the default is "Begin.".
   */
  prompt?: string | string[];
  /** What to play in each session, in place of `prompt`: a list, or the JSON file that has one. */
  steps?: string | Step[];
  /**
   * A script's file, or its replies, to use instead of the config's models. By default, the
   * config's are used.
   */
  script?: string | ScriptedReply[];
  /**
   * The kills to inject, each as `TARGET[+TARGET][@POINT[:TOOL][#N][.K][+MSms]]`, such as
   * `harness@after-return:pay`. With no `kill`, `freeze` or `random`, the drill kills each tool,
   * the model, the router, the harness and the supervisor. With `none`, it kills nothing.
   */
  kill?: string | string[];
  /** The freezes to inject, with SIGSTOP, in the same form as `kill`. The default is none. */
  freeze?: string | string[];
  /**
   * How many random faults to inject. The prompts run in new sessions until all are injected. The
   * default is none.
   */
  random?: number;
  /** The seed for `random`. The default is a random one. */
  seed?: number;
  /** How many sessions run at once. The default is 1. */
  sessions?: number;
  /**
   * Your own check: a function, or a file that has one as its default export. The default is none.
   */
  check?: DrillCheck | string;
  /**
   * Puts the world back as it began: a function, or a file that has one as its default export. It is
   * called before each run, and lets a failure be shrunk to the fewest faults. The default is none.
   */
  reset?: DrillReset | string;
  /** Whether to run `outward` tools, and without `steps` to approve every call. The default is false. */
  allowOutward?: boolean;
  /** Aborting this stops the drill, which then rejects. */
  signal?: AbortSignal;
  /** Called as the system recovers from each fault. The fault's counts of calls may still grow. */
  onFault?(fault: FaultReport): void;
}
