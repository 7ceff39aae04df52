// The public types of `simulate` and `checkAgent`. They are apart from the code, so that a user's compiler
// reads none of the simulator's, which need Node's own types.
import type { Script } from "../../actors/model/scripted.ts";
import type { ToolContext } from "../../actors/plugin/definition.ts";
import type { Json } from "../../protocol/json.ts";
import type { Config } from "../config/schema.ts";
import type { DrillReset } from "../drill/options.ts";
import type { DrillCheck } from "../drill/report.ts";
import type { Coverage } from "../steps/coverage.ts";
import type { PlayedSession } from "../steps/played-session.ts";
import type { Step } from "../steps/step.ts";

// biome-ignore lint/suspicious/noExplicitAny: a stub's arguments have the type that its author gives them.
export type Stub = (args: any, ctx: ToolContext) => unknown;

/** What `simulate` and `checkAgent` both take. Paths are relative to the working folder. */
export interface SimulationOptions {
  /** A config, or its path. The default is `logos.json`. */
  config?: string | Config;
  /** A script, or its file, to use as every model. The default is the config's, if that is scripted. */
  script?: string | Script;
  /** What runs in place of each of these tools. The default is none. */
  stubs?: Record<string, Stub>;
  /** Whether `outward` tools that have no stub really run. The default is false. */
  allowOutward?: boolean;
  /** A folder whose files the tools begin with. The default is none. */
  from?: string;
  /** Where the tools run, if not in a new temporary folder. It is never emptied. */
  folder?: string;
}

/** A system on a simulated machine. It moves only while one of these methods is awaited. */
export interface Simulation {
  /** The working folder of the tools. */
  readonly folder: string;
  /** The time on the simulated clock, in milliseconds since 1970. It begins on 1 January 2030. */
  readonly now: number;
  /**
   * Plays a step, a list of them, or the JSON file that has a list. Resolves once the session can go no
   * further without a timer or another step. The default `session` is "test".
   */
  play(steps: Step | Step[] | string, options?: { session?: string }): Promise<PlayedSession>;
  /** Moves the clock on by `ms`, and fires each timer, schedule and reminder at its time. */
  advance(ms: number, options?: { session?: string }): Promise<PlayedSession>;
  /** Calls a tool, even one that needs approval. */
  call<Result = Json>(name: string, args?: object, options?: { session?: string }): Promise<Result>;
  /** Undoes the reversible calls and the mount effects, and removes the temporary folder. */
  close(): Promise<void>;
}

/** What `checkAgent` takes, beside the options of a simulation. */
export interface AgentCheckOptions extends SimulationOptions {
  /** What must hold each time that the session comes to rest: a function, or its file. The default is none. */
  invariant?: DrillCheck | string;
  /** The prompts to choose from. Without these or a `script`, the model's replies are made up. */
  prompts?: string[];
  /** Events to send in place of the generated ones of their types. The default is none. */
  events?: Extract<Step, { send: unknown }>["send"][];
  /** Swaps to choose from. The default is to load each plugin again. */
  swaps?: Extract<Step, { swap: unknown }>["swap"][];
  /** Puts back what the tools change outside their folder, before each case. The default is none. */
  reset?: DrillReset | string;
  /** How many lists of steps to play. The default is 200. */
  cases?: number;
  /** The most steps in a case, not counting waits and kills. The default is 10. */
  maxSteps?: number;
  /** Makes the same cases as an earlier run. The default is a random one. */
  seed?: number;
  /** Plays only this list, or the list in this file, with the same checks. */
  steps?: string | Step[];
  /** The file to which a failure's steps are written. The default is none. */
  save?: string;
  /** Aborting this stops the search, which then rejects. */
  signal?: AbortSignal;
}

/** What `checkAgent` has found. */
export interface AgentCheckReport {
  ok: boolean;
  seed: number;
  /** How many cases were played before any shrinking. */
  cases: number;
  /** `steps` are the fewest that were found to break `condition`. A drill can play them. */
  failure?: { condition: string; message: string; steps: Step[] };
  coverage: Coverage;
  /** The commonest errors of turns and calls, with how many cases had each. They break no condition. */
  errors: { message: string; times: number }[];
  /** With `steps`, those that the session did not take, and the kills whose point was never reached. */
  skipped: { step: Step; reason: string }[];
  /** The plugins that cannot be simulated. Their tools exist only if they have stubs. */
  leftOut: string[];
}
