// Manages one operating-system process, whether this supervisor started it or adopted it.
// `OsProcess` sends commands to the process's task, pings it, reads its output, and tells the
// task when it has exited. `ProcessPool` creates them, and calls `tick` on each.

import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Listeners } from "../../protocol/async/listeners.ts";
import { uniqueId } from "../../protocol/call-id.ts";
import { systemCode } from "../../protocol/errors.ts";
import {
  type ChildMessage,
  type StatusReport,
  type SupervisorCommand,
  stoppedExitCode,
  type TaskCommand,
} from "./control-protocol.ts";
import type { IpcChannel } from "./ipc-channel.ts";
import { OutputFile } from "./output-file.ts";
import { clearGroup, termGraceMs } from "./process-group.ts";
import { exited, identify, isAlive, onWindows, type ProcessId, signal } from "./process-id.ts";
import { type ProcessStats, statsOf } from "./process-stats.ts";
import {
  type LimitBreach,
  memoryBreach,
  tickMs,
  Watchdog,
  type WatchdogDeps,
  type WatchdogLimits,
} from "./watchdog.ts";

export interface Command {
  command: string;
  args: string[];
  cwd: string;
  env: Record<string, string>;
}

export type Exit = { code: number | null; signal: string | null } & Partial<LimitBreach>;

/** The exit of an adopted or remote process, whose cause only its parent could know. */
export const unknownExit: Exit = { code: null, signal: null, outside: true };

/** An incarnation of a child, as the process that runs it sees it. */
export interface Task {
  commands: TaskCommand[];
  report?: StatusReport;
  limits: WatchdogLimits;
  /** Pings a Python or Go program over the bus, because it has no control channel. */
  ping?: () => Promise<void> | undefined;
  reported(report: StatusReport): void;
  wrote(text: string): void;
  exited(exit: Exit): void;
  /** Called if the process never started the task, which must then be placed in another. */
  neverStarted(): void;
}

/** A process as `system.json` records it. `spool` is the name of its output file. */
export type AdoptableProcess = ProcessId & { spool: string };

/** The wait for a dead process's last messages. An escaped helper may keep the channel open. */
const lastMessagesMs = 200;

export class OsProcess {
  /** A spare has no task. `name` identifies the task in messages and in `system.json`. */
  assigned: { name: string; task: Task } | undefined;
  readonly watchdog = new Watchdog();
  readonly pongs = new Listeners();
  readonly gone: Promise<void>;
  readonly outputName: string;
  id: ProcessId | undefined;
  /** Whether the process is about to exit, and so takes no task. */
  leaving = false;
  readonly #output: OutputFile;
  readonly #adopted: boolean;
  #pid: number | undefined;
  #channel: IpcChannel<ChildMessage, SupervisorCommand> | undefined;
  #channelIndex = 0;
  #processCommands: SupervisorCommand[] = [];
  #awaitsPong = false;
  #stopRequested = false;
  #dead = false;
  #breach: LimitBreach | undefined;
  #killReason: string | undefined;
  /** The exit code that the task reported as it ended. */
  #endCode: number | undefined;
  #resolveGone = (): void => {};

  constructor(origin: Command | AdoptableProcess, outputFile: (name: string) => string) {
    this.gone = new Promise((resolve) => {
      this.#resolveGone = resolve;
    });
    this.#adopted = "pid" in origin;
    this.outputName = "pid" in origin ? origin.spool : uniqueId();
    this.#output = new OutputFile(outputFile(this.outputName), (text) =>
      this.assigned?.task.wrote(text),
    );
    if ("pid" in origin) this.id = { pid: origin.pid, start: origin.start };
    else this.#spawn(origin);
    this.#pid ??= this.id?.pid;
  }

  get connected(): boolean {
    return this.#channel !== undefined;
  }

  get frozen(): boolean {
    return this.#pid !== undefined && statsOf(this.#pid)?.frozen === true;
  }

  send(command: SupervisorCommand): void {
    if ("task" in command) this.assigned?.task.commands.push(command);
    else this.#processCommands.push(command);
    this.#stopRequested ||= command.type === "drain";
    this.#channel?.send(command);
  }

  eraseOutput(): void {
    this.#output.erase();
  }

  /** Signals the group, or only `member` if given. `why` completes a sentence that starts with "It". */
  signal(
    name: "SIGTERM" | "SIGKILL",
    { member, why }: { member?: number; why?: string } = {},
  ): void {
    if (this.#dead || this.#pid === undefined) return;
    // The supervisor is not an adopted process's parent, so its pid may have been reused since the
    // last check.
    if (this.#adopted && !(this.id && isAlive(this.id))) return;
    this.#killReason ??= why;
    this.#stopRequested = name === "SIGTERM";
    this.leaving = true;
    signal(member ?? -this.#pid, name);
  }

  attach(
    channel: IpcChannel<ChildMessage, SupervisorCommand>,
    { tasks: known, nth }: Extract<ChildMessage, { type: "here" }>,
  ): void {
    // Messages from a broken channel can arrive after those of the next one. Use only the newest
    // channel.
    if (nth < this.#channelIndex) return;
    this.#channelIndex = nth;
    this.#channel = channel;
    this.#receive({ type: "pong" });
    channel.messages.listen((message) => {
      if (nth === this.#channelIndex) this.#receive(message);
    });
    void channel.closed.then(() => {
      if (this.#channel === channel) this.#channel = undefined;
      if (this.#adopted && this.id)
        void exited(this.id, tickMs).then(() => this.#checkAdoptedAlive());
    });
    for (const command of this.#processCommands) channel.send(command);
    if (!this.assigned) return;
    const { name, task } = this.assigned;
    if (known.includes(name) || task.commands[0]?.type === "run") {
      for (const command of task.commands) channel.send(command);
      return;
    }
    // The previous supervisor died after recording this task, and before sending it.
    this.signal("SIGKILL");
    this.assigned = undefined;
    task.neverStarted();
  }

  /** Whether the process has answered its last ping, and has no limit that needs frequent checks. */
  get isQuiet(): boolean {
    return !this.#awaitsPong && !this.watchdog.silent && !this.assigned?.task.limits.memoryMb;
  }

  /**
   * Checks on the process, and kills it if it is hung or over its memory limit.
   * `defaultLimits` applies to a process with no task.
   */
  tick(
    deps: WatchdogDeps,
    defaultLimits: WatchdogLimits,
    everyProcess: () => ProcessStats[],
  ): void {
    this.#checkAdoptedAlive();
    if (this.#dead || this.#pid === undefined) return;
    this.#output.read();
    const { task } = this.assigned ?? {};
    const { limits = defaultLimits, report, ping } = task ?? {};
    const ready = !!task && (report?.ready ?? this.#adopted);
    let breach = limits.memoryMb && memoryBreach(this.#pid, limits.memoryMb, everyProcess());
    if (this.#awaitsPong || !this.#ping(ping))
      breach ||= this.watchdog.recordMiss(report?.pid ?? this.#pid, limits, ready, deps);
    if (!breach) return;
    this.#breach ??= breach;
    this.signal("SIGKILL");
  }

  /** Returns false if there is no way to ping the process. */
  #ping(onBus: Task["ping"]): boolean {
    const answered = onBus?.();
    void answered?.then(() => this.#receive({ type: "pong" }));
    this.#channel?.send({ type: "ping" });
    this.#awaitsPong = answered !== undefined || this.#channel !== undefined;
    return this.#awaitsPong;
  }

  #receive(message: ChildMessage): void {
    if (message.type === "report") this.assigned?.task.reported(message.report);
    if (message.type === "ended") [this.leaving, this.#endCode] = [true, message.code];
    if (message.type !== "pong") return;
    this.#awaitsPong = false;
    this.watchdog.reset();
    this.pongs.fire();
  }

  #spawn({ command, args, cwd, env }: Command): void {
    const output = this.#output.fd ?? "ignore";
    const cannotStart = (error: Error): void => {
      const missing = systemCode(error) === "ENOENT" && existsSync(cwd);
      const hint = onWindows() ? " On Windows it must be a program, and not a .cmd script." : "";
      const why = missing ? `there is no command "${command}".${hint}` : error.message;
      this.assigned?.task.reported(startFailureReport(why));
      void this.#handleExit(exitWith(1));
    };
    try {
      const options = { cwd, env, detached: true, windowsHide: true };
      const child = spawn(command, args, { ...options, stdio: ["ignore", output, output] });
      this.#pid = child.pid;
      this.id = child.pid === undefined ? undefined : identify(child.pid);
      child.on("error", cannotStart);
      child.once("exit", (code, signal) =>
        this.#handleExit(code === null ? { code, signal } : exitWith(code)),
      );
    } catch (error) {
      // Report this asynchronously, like any other spawn error, so that the caller can add its task
      // first.
      setImmediate(cannotStart, error as Error);
    }
  }

  #checkAdoptedAlive(): void {
    if (!this.#adopted || this.#dead || (this.id && isAlive(this.id))) return;
    void this.#handleExit(unknownExit);
  }

  /**
   * Tells the task of the exit only once the process group is empty, so that no helper runs beside
   * the next incarnation.
   */
  async #handleExit(exit: Exit): Promise<void> {
    if (this.#dead) return;
    this.#dead = true;
    this.leaving = true;
    await Promise.all([
      // Windows has no process groups, so this would signal whichever process has the pid now.
      this.#pid && !onWindows() && clearGroup(this.#pid, this.#stopRequested ? termGraceMs : 0),
      this.#channel && Promise.race([this.#channel.closed, sleep(lastMessagesMs)]),
    ]);
    this.#output.remove();
    const { task } = this.assigned ?? {};
    this.assigned = undefined;
    task?.exited(this.#explain(this.#endCode === undefined ? exit : exitWith(this.#endCode)));
    this.#resolveGone();
  }

  /** Adds the reason to an exit that this supervisor caused. */
  #explain(exit: Exit): Exit {
    if (this.#breach) return { code: null, signal: "SIGKILL", ...this.#breach };
    // A process with an exit code ended by itself before the kill.
    const why = exit.code === null ? this.#killReason : undefined;
    return { ...outsideIfKilled(exit), ...(why && { why }) };
  }
}

export function startFailureReport(why: string): StatusReport {
  const failure = { code: "provider_failed", message: `It cannot start: ${why}` } as const;
  return { state: "failed", ready: false, failure };
}

function exitWith(code: number): Exit {
  return outsideIfKilled(
    code === stoppedExitCode ? { code: null, signal: "SIGTERM" } : { code, signal: null },
  );
}

function outsideIfKilled(exit: Exit): Exit {
  return exit.signal === "SIGKILL" || exit.signal === "SIGTERM" ? { ...exit, outside: true } : exit;
}
