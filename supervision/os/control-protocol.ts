// The messages on the control channel between a supervisor and one of its Node processes. A process
// runs one task, or none if it is a spare. On each new connection both sides send everything again,
// so a supervisor that adopts a process learns all that its predecessor knew.
// The process may be from an older release, so the keys must not change.
import type { Failure } from "../../protocol/errors.ts";
import type { Capability, Need } from "../../protocol/messages.ts";

/** A task's status, which it sends each time that its statechart changes state. */
export type StatusReport = {
  state: string;
  ready: boolean;
  waitingFor?: string[];
  failure?: Failure;
  provides?: Capability[];
  needs?: Need[];
  stream?: string;
  url?: string;
  /** Each warning completes a sentence after the task's name, as in `"x" has a tool that…`. */
  warnings?: string[];
  /** Whether the task has answered a call. */
  worked?: boolean;
  /**
   * The pid that registered on the bus. A wrapper such as `go run` may have started that process.
   */
  pid?: number;
  /** The machine that a pinned plugin waits for. The leader sets this on the plugin's behalf. */
  awaits?: string;
};

export type TaskCommand =
  /** `brief` is the `TaskSpec`. It is kept off the command line, which any user can read. */
  | { type: "run"; task: string; title: string; brief: object; env: Record<string, string> }
  | { type: "takeOver" | "drain"; task: string };

export type SupervisorCommand = TaskCommand | { type: "ping" | "warmUp" | "leave" };

export type TaskMessage =
  | { type: "report"; task: string; report: StatusReport }
  /** The process exits next. `last` is always true. */
  | { type: "ended"; task: string; code: number; last: boolean };

/** `here` opens each connection. `nth` counts connections, and `tasks` has the task's name. */
export type ChildMessage =
  TaskMessage | { type: "here"; pid: number; nth: number; tasks: string[] } | { type: "pong" };

/** Sent by `logos down` on Windows, where SIGTERM would kill the supervisor outright. */
export type StopRequest = { type: "stop" };

/** The shell's exit code for SIGTERM. Only code 0 means that a task finished its work. */
export const stoppedExitCode = 143;
