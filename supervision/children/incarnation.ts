import { fromCallback } from "xstate";
import { uniqueId } from "../../protocol/call-id.ts";
import { messageOf } from "../../protocol/errors.ts";
import type { StatusReport } from "../os/control-protocol.ts";
import {
  type Command,
  type Exit,
  type OsProcess,
  startFailureReport,
  type Task,
} from "../os/os-process.ts";
import { onWindows } from "../os/process-id.ts";
import type { ProcessPool } from "../os/process-pool.ts";
import { statsOf } from "../os/process-stats.ts";
import type { WatchdogLimits } from "../os/watchdog.ts";

/** How to start one life of a child. A program that is not ours gets no brief. */
export type LaunchCommand = Command & { brief?: object };

/** Where a life is running. */
export type ProcessLocation = { process: OsProcess; task: string };

/** The same on another machine, whose own supervisor has the process. */
export type RemoteLocation = {
  process?: undefined;
  task: string;
  machine: string;
  pid: number | null;
};

/** Begins a life on some machine of a cluster, and gives the way to signal it. */
export type RemoteSpawner = (
  life: { life: number; restarts: number; held: boolean },
  tell: (event: IncarnationEvent) => void,
) => (signal: ChildSignal) => void;

export interface IncarnationInput {
  id: string;
  /** A life has this, or else `begin`. */
  pool?: ProcessPool;
  spawnRemote?(tell: (event: IncarnationEvent) => void): ReturnType<RemoteSpawner>;
  limits: WatchdogLimits;
  /** How many lives like this one may share a process. */
  pack?: number;
  /** Set if an earlier supervisor began this life. */
  orphan?: ProcessLocation;
  launch(): LaunchCommand;
  ping?: Task["ping"];
}

export type IncarnationEvent =
  | { type: "placed"; place: ProcessLocation | RemoteLocation }
  | { type: "reported"; report: StatusReport }
  | { type: "wrote"; text: string }
  | { type: "exited"; exit: Exit };

export type ChildSignal = "takeOver" | "drain" | "SIGTERM" | "SIGKILL";
/** `seen` is a report made on the life's behalf, from its row in the table. */
type LifeOrder = SignalOrder | { type: "seen"; report: StatusReport };
/** `why` is the reason for a SIGKILL, which goes into the child's log. */
type SignalOrder = { type: "signal"; signal: ChildSignal; why?: string };

/** One life of a child, in a new process, a spare, a shared one or an adopted one. */
export const incarnationActor = fromCallback<LifeOrder, IncarnationInput>(
  ({ input, receive, sendBack }) => {
    const tell = (event: IncarnationEvent): void => sendBack(event);
    const { pool } = input;
    if (!pool) {
      const signal = input.spawnRemote?.(tell);
      return receive((order) => order.type === "signal" && signal?.(order.signal));
    }
    const signals: SignalOrder[] = [];
    let place: ProcessLocation | undefined;
    const task: Task = {
      commands: [],
      limits: input.limits,
      ping: input.ping,
      reported(report) {
        task.report = report;
        tell({ type: "reported", report });
      },
      wrote: (text) => tell({ type: "wrote", text }),
      exited: (exit) => tell({ type: "exited", exit }),
      neverStarted: () => begin(undefined),
    };

    const begin = (survivor: ProcessLocation | undefined): void => {
      try {
        task.commands = [];
        place = survivor ?? find(pool, input, task);
        place.process.tasks.set(place.task, task);
        tell({ type: "placed", place });
        for (const signal of signals) send(place, task, signal);
      } catch (error) {
        task.reported(startFailureReport(messageOf(error).replace(/\.?$/, ".")));
        task.exited({ code: 1, signal: null });
      }
    };

    begin(input.orphan);
    receive((order) => {
      if (order.type === "seen") return task.reported(order.report);
      signals.push(order);
      if (place) send(place, task, order);
    });
  },
);

function find(
  pool: ProcessPool,
  { id, pack, launch }: IncarnationInput,
  task: Task,
): ProcessLocation {
  if (task.limits.memoryMb && onWindows()) throw new Error('"memoryMb" does not work on Windows.');
  const { brief, ...command } = launch();
  const process = brief ? pool.forTask(command, pack) : pool.forProgram(command);
  const name = uniqueId();
  process.tasks.set(name, task);
  if (brief) process.send({ type: "run", task: name, title: id, brief, env: command.env });
  return { process, task: name };
}

function send(
  { process, task: name }: ProcessLocation,
  { ping, report }: Task,
  order: SignalOrder,
): void {
  const { signal, why = "was no longer wanted" } = order;
  if (signal === "SIGKILL") process.signal(signal, { reason: { why, culprit: name } });
  else if (signal === "SIGTERM") process.signal(signal);
  else if (!ping) process.send({ type: signal, task: name });
  else if (signal === "drain") process.signal("SIGTERM", { member: drainerOf(process, report) });
}

/**
 * A program drains at TERM, and may need its helpers meanwhile. A wrapper would die of it at once,
 * so it goes to the pid that registered, if that is truly in the group.
 */
export function drainerOf({ id }: OsProcess, report: StatusReport | undefined): number | undefined {
  const { pid = 0 } = report ?? {};
  return pid > 1 && id && statsOf(pid)?.group === id.pid ? pid : id?.pid;
}
