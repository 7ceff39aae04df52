// The messages between a cluster's leader and the supervisor of one machine. Each side sends all
// that it knows to a new incarnation of the other, so either can be killed at any moment. The keys
// are wire format, and keep their old spelling: `life` is a child's incarnation number, `shift` is
// the incarnation of a machine's supervisor, `held` means on standby, and `recipe` is a
// `PortableSpec`.
import type { Json } from "../../protocol/json.ts";
import type { Assignment } from "../children/child-spec.ts";
import type { ChildSignal } from "../children/incarnation.ts";
import type { StatusReport } from "../os/control-protocol.ts";
import type { Exit } from "../os/os-process.ts";
import type { ProcessRow } from "../status/process-row.ts";

/** The machine builds the child's spec from `recipe`, using its own files and secrets. */
export type StartCommand = Assignment & { recipe: Json; held: boolean };

/** The arguments of `logos:assign`. The machine ignores them unless `shift` is its current one. */
export type AssignArgs = {
  shift: string;
  orders: { ticket: string; start?: StartCommand; signals: ChildSignal[] }[];
};

export type AssignmentStatus = Assignment & {
  pid: number | null;
  /**
   * The latest report. If the child is not ready in that one, its last ready report comes first.
   */
  reports: StatusReport[];
  end?: { exit: Exit; output: string } | "refused";
};

/** The arguments of `logos:watch`. The machine answers once its `version` is above `after`. */
export type WatchArgs = { shift?: string; after: number };

/** The part of `MachineStatus` that is about the machine itself. */
export type MachineSummary = Pick<MachineStatus, "rows" | "leaving" | "serving" | "settings">;

/** The answer to `logos:watch`. It lists the changed assignments, or all if `shift` has changed. */
export type MachineStatus = {
  shift: string;
  version: number;
  lives: AssignmentStatus[];
  /** The `ps` rows of the machine's supervisor, router and spares. */
  rows: ProcessRow[];
  leaving: boolean;
  /** The machine was started to keep running, and not just for one command. */
  serving: boolean;
  /** The digest of the machine's present settings. */
  settings: string;
};
