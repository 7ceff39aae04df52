// Runs one incarnation of a child: a single run between restarts. `childMachine` invokes
// `incarnationActor`, which finds a process, passes signals to it, and sends back its reports,
// output and exit. On a cluster's leader, the process is on whichever machine `spawnRemote`
// chooses.
import { fromCallback } from "xstate";
import { uniqueId } from "../../protocol/call-id.ts";
import { messageOf } from "../../protocol/errors.ts";
import type { StatusReport } from "../os/control-protocol.ts";
import { type Exit, type OsProcess, startFailureReport, type Task } from "../os/os-process.ts";
import { onWindows } from "../os/process-id.ts";
import type { ProcessPool } from "../os/process-pool.ts";
import { statsOf } from "../os/process-stats.ts";
import type { WatchdogLimits } from "../os/watchdog.ts";
import type { LaunchCommand } from "./child-spec.ts";

/** The process that an incarnation runs in, and the id of its task there. */
export type ProcessLocation = { process: OsProcess; task: string };

/** The location of an incarnation on a cluster machine, whose own supervisor owns the process. */
export type RemoteLocation = {
  process?: undefined;
  task: string;
  machine: string;
  pid: number | null;
};

/** Starts an incarnation on some machine of a cluster, and returns the function that signals it. */
export type RemoteSpawner = (
  start: { incarnation: number; restarts: number; standby: boolean },
  emit: (event: IncarnationEvent) => void,
) => (signal: ChildSignal) => void;

export interface IncarnationInput {
  id: string;
  /** Exactly one of `pool` and `spawnRemote` is set. */
  pool?: ProcessPool;
  spawnRemote?(emit: (event: IncarnationEvent) => void): ReturnType<RemoteSpawner>;
  limits: WatchdogLimits;
  /** Where the incarnation is already running, if an earlier supervisor started it. */
  orphan?: ProcessLocation;
  launch(): LaunchCommand;
  ping?: Task["ping"];
}

export type IncarnationEvent =
  | { type: "placed"; location: ProcessLocation | RemoteLocation }
  | { type: "reported"; report: StatusReport }
  | { type: "wrote"; text: string }
  | { type: "exited"; exit: Exit };

export type ChildSignal = "takeOver" | "drain" | "SIGTERM" | "SIGKILL";
/** `seen` carries a report that `ChildHandle.syncWithTable` made from the routing table. */
type IncarnationCommand = SignalCommand | { type: "seen"; report: StatusReport };
/** `why` is the reason for a SIGKILL, and is written to the child's log. */
type SignalCommand = { type: "signal"; signal: ChildSignal; why?: string };

/** Runs an incarnation in a new process, a spare or an adopted one. */
export const incarnationActor = fromCallback<IncarnationCommand, IncarnationInput>(
  ({ input, receive, sendBack }) => {
    const emit = (event: IncarnationEvent): void => sendBack(event);
    const { pool } = input;
    if (!pool) {
      const signal = input.spawnRemote?.(emit);
      return receive((command) => command.type === "signal" && signal?.(command.signal));
    }
    const signals: SignalCommand[] = [];
    let location: ProcessLocation | undefined;
    const task: Task = {
      commands: [],
      limits: input.limits,
      ping: input.ping,
      reported(report) {
        task.report = report;
        emit({ type: "reported", report });
      },
      wrote: (text) => emit({ type: "wrote", text }),
      exited: (exit) => emit({ type: "exited", exit }),
      neverStarted: () => start(undefined),
    };

    const start = (orphan: ProcessLocation | undefined): void => {
      try {
        task.commands = [];
        location = orphan ?? placeTask(pool, input, task);
        location.process.assigned = { name: location.task, task };
        emit({ type: "placed", location });
        for (const signal of signals) sendSignal(location, task, signal);
      } catch (error) {
        task.reported(startFailureReport(messageOf(error).replace(/\.?$/, ".")));
        task.exited({ code: 1, signal: null });
      }
    };

    start(input.orphan);
    receive((command) => {
      if (command.type === "seen") return task.reported(command.report);
      signals.push(command);
      if (location) sendSignal(location, task, command);
    });
  },
);

function placeTask(
  pool: ProcessPool,
  { id, launch }: IncarnationInput,
  task: Task,
): ProcessLocation {
  if (task.limits.memoryMb && onWindows()) throw new Error('"memoryMb" does not work on Windows.');
  const { brief, ...command } = launch();
  const process = brief ? pool.forTask(command) : pool.forProgram(command);
  const name = uniqueId();
  process.assigned = { name, task };
  if (brief) process.send({ type: "run", task: name, title: id, brief, env: command.env });
  return { process, task: name };
}

function sendSignal(
  { process, task: name }: ProcessLocation,
  { ping, report }: Task,
  command: SignalCommand,
): void {
  const { signal, why = "was no longer wanted" } = command;
  if (signal === "SIGKILL") process.signal(signal, { why });
  else if (signal === "SIGTERM") process.signal(signal);
  else if (!ping) process.send({ type: signal, task: name });
  else if (signal === "drain") process.signal("SIGTERM", { member: drainerOf(process, report) });
}

/**
 * Returns the pid to send SIGTERM to, so that a Python or Go program drains. That is the pid that
 * registered, if it is in the process group. Signalling the whole group would kill a wrapper such
 * as `go run` at once, and also helpers that the program still needs.
 */
export function drainerOf({ id }: OsProcess, report: StatusReport | undefined): number | undefined {
  const { pid = 0 } = report ?? {};
  return pid > 1 && id && statsOf(pid)?.group === id.pid ? pid : id?.pid;
}
