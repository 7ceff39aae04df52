import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { fromCallback } from "xstate";
import { type Failure, systemCode } from "../protocol/errors.ts";
import { isObject } from "../protocol/json.ts";
import type { Capability, Need } from "../protocol/messages.ts";
import { identify, type ProcessId, signalGroup } from "./process-id.ts";

/** How to start one life of a child. */
export interface Launch {
  command: string;
  args: string[];
  cwd: string;
  env: Record<string, string>;
  /**
   * Sent over IPC, since any user of the machine can read a command line. A program that is not
   * ours gets none. Its input is a pipe, whose end tells it that the supervisor is gone.
   */
  brief?: object;
}

/** What a child says of itself, each time that its statechart moves. */
export interface Report {
  state: string;
  ready: boolean;
  waitingFor?: string[];
  failure?: Failure;
  provides?: Capability[];
  needs?: Need[];
  stream?: string;
  url?: string;
  /** Of the process that registered, which a wrapper such as `go run` may have started. */
  pid?: number;
}

export interface Exit {
  code: number | null;
  signal: string | null;
}

export type ProcessEvent =
  | { type: "spawned"; process: ProcessId | undefined }
  | { type: "reported"; report: Report }
  | { type: "wrote"; text: string }
  | { type: "exited"; exit: Exit };

/** `EOF` ends the child's input, which reaches a program through any wrapper. */
export type Signal = "SIGTERM" | "SIGKILL" | "EOF" | "takeOver";
export type SignalEvent = { type: "signal"; signal: Signal };

/** A process that escaped the group may hold the pipes open for ever. */
const lastOutputMs = 200;

/** One operating-system process, in a group of its own. It always ends with `exited`. */
export const childProcess = fromCallback<SignalEvent, () => Launch>(
  ({ input, receive, sendBack }) => {
    const tell = (event: ProcessEvent): void => sendBack(event);
    const cannotStart = ({ message }: Error): void => {
      const failure: Failure = { code: "provider_failed", message: `It cannot start: ${message}` };
      tell({ type: "reported", report: { state: "failed", ready: false, failure } });
      tell({ type: "exited", exit: { code: 1, signal: null } });
    };
    try {
      const signal = start(input(), tell, cannotStart);
      receive((event) => signal(event.signal));
    } catch (error) {
      cannotStart(error as Error);
    }
  },
);

function start(
  { command, args, cwd, env, brief }: Launch,
  tell: (event: ProcessEvent) => void,
  cannotStart: (error: Error) => void,
): (signal: Signal) => void {
  const child = spawn(command, args, {
    cwd,
    env,
    detached: true,
    windowsHide: true,
    stdio: brief ? ["ignore", "pipe", "pipe", "ipc"] : "pipe",
  });
  const { pid } = child;
  child.on("error", (error) => {
    const missing = systemCode(error) === "ENOENT" && existsSync(cwd);
    if (pid === undefined)
      cannotStart(missing ? new Error(`there is no command "${command}".`) : error);
  });
  if (pid === undefined) return () => {};

  tell({ type: "spawned", process: identify(pid) });
  if (brief) child.send(brief);
  child.on("message", (message) => {
    // A plugin's libraries may use the channel too, as some do to greet a process manager.
    if (!isObject(message) || !isObject(message.logos)) return;
    tell({ type: "reported", report: message.logos as unknown as Report });
  });
  for (const pipe of [child.stdout, child.stderr]) {
    pipe?.setEncoding("utf8").on("data", (text: string) => tell({ type: "wrote", text }));
  }

  let gone = false;
  child.once("exit", (code, signal) => {
    gone = true;
    signalGroup(pid, "SIGKILL");
    const finish = (): void => {
      clearTimeout(timer);
      child.off("close", finish);
      child.stdout?.destroy();
      child.stderr?.destroy();
      tell({ type: "exited", exit: { code, signal } });
    };
    const timer = setTimeout(finish, lastOutputMs);
    child.once("close", finish);
  });
  child.stdin?.on("error", () => {});
  return (signal) => {
    if (gone) return;
    if (signal === "SIGKILL") signalGroup(pid, signal);
    else if (signal === "EOF") child.stdin?.end();
    else if (signal === "takeOver") child.send(signal, () => {});
    // TERM is for the child alone, whose drain may need the processes that it started.
    else child.kill(signal);
  };
}
