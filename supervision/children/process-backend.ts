import type { ChangeSignal } from "../../protocol/async/change-signal.ts";
import type { StatusReport } from "../os/control-protocol.ts";
import type { ProcessRow } from "../status/process-row.ts";
import type { ChildSpec } from "./child-spec.ts";
import type { ChildHandle } from "./handle.ts";
import type { ChildInput, ChildNotification } from "./machine.ts";

/**
 * With `erasure`, which is the id of one, all that processes have printed is deleted. Without it,
 * only the files of sessions and processes that no longer exist are.
 */
export type Cleaning = { erasure?: string };

/**
 * Where a child's incarnations run, and what is known about the child from an earlier supervisor.
 */
export type Placement = Pick<ChildInput, "pool" | "ping" | "spawnRemote" | "orphan" | "history"> & {
  inherited?: StatusReport;
};

/** Where children run: on this machine (`LocalBackend`), or in a cluster (`ClusterBackend`). */
export interface ProcessBackend {
  readonly changes: ChangeSignal;
  readonly machineCount: number;
  /** A cluster's machines that are not leaving. A `serving` one was not started for just one command. */
  machines?(): { name: string; serving: boolean }[];
  /** Returns the ids of the workers that an earlier supervisor left running. */
  orphanedWorkers(): Promise<string[]>;
  /** Returns the digest of the present settings of a child's machine, if that is known. */
  settingsDigestFor(child: ChildHandle): string | undefined;
  /** Stops every orphan that matches none of `wanted`. The caller must then start those at once. */
  open(wanted: ChildSpec[]): Promise<void>;
  placementFor(spec: ChildSpec): Placement;
  handleNotification(notification: ChildNotification): void;
  keepSpares(): void;
  /** Says whether any session has a harness now. */
  setHasSessions?(hasSessions: boolean): void;
  /** Cleans the home of each machine that is up, and returns how many files were deleted. */
  cleanHomes(cleaning: Cleaning): Promise<number>;
  /** The `ps` rows of processes that are not children, such as spares. */
  rows(): ProcessRow[];
}
