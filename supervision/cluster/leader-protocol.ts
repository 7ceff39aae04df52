// What a cluster's leader and the supervisor of one machine say to each other. Each side says all
// that it knows to a new life of the other, so either can be killed at any moment.
import type { Json } from "../../protocol/json.ts";
import type { ChildSignal } from "../children/incarnation.ts";
import type { StatusReport } from "../os/control-protocol.ts";
import type { Exit } from "../os/os-process.ts";
import type { ProcessRow } from "../status/reporter.ts";

/** One life of one of the leader's children. It holds what the next leader needs to adopt it. */
export type Assignment = {
  ticket: string;
  id: string;
  digest?: string;
  life: number;
  restarts: number;
};

/** A machine makes the plan from the `recipe` itself, with its own files and secrets. */
export type StartCommand = Assignment & { recipe: Json; held: boolean };

/** The arguments of `logos:assign`. They are void unless `shift` is the present one. */
export type AssignArgs = {
  shift: string;
  orders: { ticket: string; start?: StartCommand; signals: ChildSignal[] }[];
};

export type AssignmentStatus = Assignment & {
  pid: number | null;
  /** The last in which it was ready, if there has been one since, and then the last. */
  reports: StatusReport[];
  end?: { exit: Exit; output: string } | "refused";
};

/** The arguments of `logos:watch`, which is answered once there is news. */
export type WatchArgs = { shift?: string; after: number };

/** What a machine says of itself. */
export type MachineSummary = Pick<MachineStatus, "rows" | "leaving" | "serving">;

/** A `shift` is one life of a machine's supervisor. A watch that names another is told everything. */
export type MachineStatus = {
  shift: string;
  version: number;
  lives: AssignmentStatus[];
  /** Of its own processes. */
  rows: ProcessRow[];
  leaving: boolean;
  /** It was brought up for its own sake, and not for one command. */
  serving: boolean;
};
