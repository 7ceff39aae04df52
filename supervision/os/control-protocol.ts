// What a supervisor and one of its Node processes say to each other. A process runs tasks: none if
// it is a spare, several if sessions are packed, and otherwise one. On each new line both sides say
// everything again, so a supervisor that adopts a process learns all that its predecessor knew.
import type { Failure } from "../../protocol/errors.ts";
import type { Capability, Need } from "../../protocol/messages.ts";

/** What a task says of itself, each time that its statechart moves. */
export type StatusReport = {
  state: string;
  ready: boolean;
  waitingFor?: string[];
  failure?: Failure;
  provides?: Capability[];
  needs?: Need[];
  stream?: string;
  url?: string;
  /** Each goes on from its name, as in: "x" has a tool that … */
  warnings?: string[];
  /** It has answered a call. */
  worked?: boolean;
  /** Of the process that registered, which a wrapper such as `go run` may have started. */
  pid?: number;
  /** Said on its behalf: it is pinned to this machine, which is not up. */
  awaits?: string;
};

export type TaskCommand =
  /** Not on the command line, which any user of the machine can read. */
  | { type: "run"; task: string; title: string; brief: object; env: Record<string, string> }
  | { type: "takeOver" | "drain"; task: string };

export type SupervisorCommand = TaskCommand | { type: "ping" | "warmUp" | "leave" };

export type TaskMessage =
  | { type: "report"; task: string; report: StatusReport }
  /** After the `last`, the process takes no other task and exits. */
  | { type: "ended"; task: string; code: number; last: boolean };

export type ChildMessage =
  TaskMessage | { type: "here"; pid: number; nth: number; tasks: string[] } | { type: "pong" };

/** All that `logos down` says, on a line of its own, where SIGTERM would kill the supervisor. */
export type StopRequest = { type: "stop" };

/** The shell's code for a process ended by TERM. Only an exit with 0 means "my work is done". */
export const stoppedExitCode = 143;
