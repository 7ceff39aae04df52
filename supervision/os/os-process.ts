import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { uniqueId } from "../../protocol/call-id.ts";
import { systemCode } from "../../protocol/errors.ts";
import {
  type ChildMessage,
  type StatusReport,
  type SupervisorCommand,
  stoppedExitCode,
  type TaskCommand,
  type TaskMessage,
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
  type WatchdogLimits,
} from "./watchdog.ts";

export interface Command {
  command: string;
  args: string[];
  cwd: string;
  env: Record<string, string>;
}

export type Exit = { code: number | null; signal: string | null } & Partial<LimitBreach>;

/** Of a process that was adopted, or is far away. Only its parent could have known how it ended. */
export const unknownExit: Exit = { code: null, signal: null, outside: true };

/** One piece of work in a process. */
export interface Task {
  commands: TaskCommand[];
  report?: StatusReport;
  limits: WatchdogLimits;
  /** A program that is not ours has no tether. This resolves once it has answered on the bus. */
  ping?: () => Promise<void> | undefined;
  reported(report: StatusReport): void;
  wrote(text: string): void;
  exited(exit: Exit): void;
  /** The process never began it. */
  neverStarted(): void;
}

/** `why` follows "It", and is about the task `culprit`. */
type KillReason = { why: string; culprit: string };

export type AdoptableProcess = ProcessId & { spool: string };

/** A process that escaped the group may hold the line open for ever. */
const lastWordsMs = 200;

/** One operating-system process in a group of its own, whether it was started here or adopted. */
export class OsProcess {
  readonly tasks = new Map<string, Task>();
  readonly watchdog = new Watchdog();
  readonly gone: Promise<void>;
  readonly outputName: string;
  id: ProcessId | undefined;
  /** It is on its way out, and takes no other task. */
  leaving = false;
  readonly #spool: OutputFile;
  readonly #adopted: boolean;
  #pid: number | undefined;
  #line: IpcChannel<ChildMessage, SupervisorCommand> | undefined;
  #nthLine = 0;
  #standing: SupervisorCommand[] = [];
  #awaitsPong = false;
  #asked = false;
  #dead = false;
  #offence: LimitBreach | undefined;
  #killed: KillReason | undefined;
  #lastEnd: { task: string; code: number } | undefined;
  #resolveGone = (): void => {};

  constructor(origin: Command | AdoptableProcess, spoolFile: (name: string) => string) {
    this.gone = new Promise((resolve) => {
      this.#resolveGone = resolve;
    });
    this.#adopted = "pid" in origin;
    this.outputName = "pid" in origin ? origin.spool : uniqueId();
    this.#spool = new OutputFile(spoolFile(this.outputName), (text) => {
      for (const task of this.tasks.values()) task.wrote(text);
    });
    if ("pid" in origin) this.id = { pid: origin.pid, start: origin.start };
    else this.#spawn(origin);
    this.#pid ??= this.id?.pid;
  }

  get connected(): boolean {
    return this.#line !== undefined;
  }

  get frozen(): boolean {
    return this.#pid !== undefined && statsOf(this.#pid)?.frozen === true;
  }

  send(order: SupervisorCommand): void {
    if ("task" in order) this.tasks.get(order.task)?.commands.push(order);
    else this.#standing.push(order);
    this.#asked ||= order.type === "drain";
    this.#line?.send(order);
  }

  /** To the group, or else to one `member` of it. The exits of its tasks will give the `reason`. */
  signal(
    name: "SIGTERM" | "SIGKILL",
    { member, reason }: { member?: number; reason?: KillReason } = {},
  ): void {
    if (this.#dead || this.#pid === undefined) return;
    // We are not its parent, so its pid may have been given to another since we last looked.
    if (this.#adopted && !(this.id && isAlive(this.id))) return;
    this.#killed ??= reason;
    this.#asked = name === "SIGTERM";
    this.leaving = true;
    signal(member ?? -this.#pid, name);
  }

  attach(
    line: IpcChannel<ChildMessage, SupervisorCommand>,
    { tasks: known, nth }: Extract<ChildMessage, { type: "here" }>,
  ): void {
    // What was on its way along a line that broke may come after all that the next has said.
    if (nth < this.#nthLine) return;
    this.#nthLine = nth;
    this.#line = line;
    this.#hear({ type: "pong" });
    line.hear = (word) => {
      if (nth === this.#nthLine) this.#hear(word);
    };
    void line.closed.then(() => {
      if (this.#line === line) this.#line = undefined;
      if (this.#adopted && this.id) void exited(this.id, tickMs).then(() => this.#lookForDeath());
    });
    for (const order of this.#standing) line.send(order);
    for (const [name, task] of [...this.tasks]) {
      if (known.includes(name) || task.commands[0]?.type === "run") {
        for (const order of task.commands) line.send(order);
        continue;
      }
      // Its last supervisor died between recording the task and sending it.
      if (this.tasks.size === 1) this.signal("SIGKILL");
      this.tasks.delete(name);
      task.neverStarted();
    }
  }

  /** `callMs` is the longest that a call may take. `usual` is for a process with no task. */
  tick(callMs: number, usual: WatchdogLimits, everyProcess: () => ProcessStats[]): void {
    this.#lookForDeath();
    if (this.#dead || this.#pid === undefined) return;
    this.#spool.read();
    const tasks = [...this.tasks.values()];
    const { limits = usual, report, ping } = tasks[0] ?? {};
    const ready = tasks.length > 0 && tasks.every((each) => each.report?.ready ?? this.#adopted);
    let offence = limits.memoryMb && memoryBreach(this.#pid, limits.memoryMb, everyProcess());
    if (this.#awaitsPong || !this.#ping(ping))
      offence ||= this.watchdog.recordMiss(report?.pid ?? this.#pid, limits, ready, callMs);
    if (!offence) return;
    this.#offence ??= offence;
    this.signal("SIGKILL");
  }

  /** False if there is no way to ask. */
  #ping(onBus: Task["ping"]): boolean {
    const answered = onBus?.();
    void answered?.then(() => this.#hear({ type: "pong" }));
    this.#line?.send({ type: "ping" });
    this.#awaitsPong = answered !== undefined || this.#line !== undefined;
    return this.#awaitsPong;
  }

  #hear(word: ChildMessage): void {
    if (word.type === "report" || word.type === "ended") this.#hearOfTask(word);
    if (word.type !== "pong") return;
    this.#awaitsPong = false;
    this.watchdog.reset();
  }

  #hearOfTask(word: TaskMessage): void {
    const task = this.tasks.get(word.task);
    if (word.type === "report") task?.reported(word.report);
    else if (word.last) {
      this.leaving = true;
      this.#lastEnd = word;
    } else {
      this.tasks.delete(word.task);
      task?.exited(exitWith(word.code));
    }
  }

  #spawn({ command, args, cwd, env }: Command): void {
    const output = this.#spool.fd ?? "ignore";
    const cannotStart = (error: Error): void => {
      const missing = systemCode(error) === "ENOENT" && existsSync(cwd);
      const hint = onWindows() ? " On Windows it must be a program, and not a .cmd script." : "";
      const why = missing ? `there is no command "${command}".${hint}` : error.message;
      for (const task of this.tasks.values()) task.reported(startFailureReport(why));
      void this.#bury(exitWith(1));
    };
    try {
      const options = { cwd, env, detached: true, windowsHide: true };
      const child = spawn(command, args, { ...options, stdio: ["ignore", output, output] });
      this.#pid = child.pid;
      this.id = child.pid === undefined ? undefined : identify(child.pid);
      child.on("error", cannotStart);
      child.once("exit", (code, signal) =>
        this.#bury(code === null ? { code, signal } : exitWith(code)),
      );
    } catch (error) {
      // Later, as any other failure is, so that its task has been added.
      setImmediate(cannotStart, error as Error);
    }
  }

  #lookForDeath(): void {
    if (!this.#adopted || this.#dead || (this.id && isAlive(this.id))) return;
    void this.#bury(unknownExit);
  }

  /** Nothing is told of the exit until the group is empty, so no helper works beside its successor. */
  async #bury(exit: Exit): Promise<void> {
    if (this.#dead) return;
    this.#dead = true;
    this.leaving = true;
    await Promise.all([
      // With no groups, that would only signal whoever has been given its pid.
      this.#pid && !onWindows() && clearGroup(this.#pid, this.#asked ? termGraceMs : 0),
      this.#line && Promise.race([this.#line.closed, sleep(lastWordsMs)]),
    ]);
    this.#spool.remove();
    const last = this.#lastEnd;
    const own = last ? exitWith(last.code) : exit;
    const tasks = [...this.tasks];
    this.tasks.clear();
    for (const [name, task] of tasks) {
      if (last && last.task !== name) task.neverStarted();
      else
        task.exited(
          this.#offence
            ? { code: null, signal: "SIGKILL", ...this.#offence }
            : this.#withReason(outsideIfKilled(own), name),
        );
    }
    this.#resolveGone();
  }

  #withReason(exit: Exit, task: string): Exit {
    // One that has a code had ended by itself before the kill.
    if (!this.#killed || exit.code !== null) return exit;
    const { why, culprit } = this.#killed;
    return { ...exit, why: task === culprit ? why : `shared its process with one that ${why}` };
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
