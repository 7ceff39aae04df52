import type { Failure } from "../../protocol/errors.ts";
import type { HookKind } from "../../protocol/hooks.ts";
import type { Json } from "../../protocol/json.ts";
import type { StatusReport } from "../os/control-protocol.ts";
import type { Command } from "../os/os-process.ts";
import type { WatchdogLimits } from "../os/watchdog.ts";
import type { RestartPolicy } from "./restart-policy.ts";

export type ChildKind = "router" | "plugin" | "model" | "worker" | "observer" | "supervisor";

/**
 * How to start and restart a child. `system.json` stores the spec of a cluster assignment, so these
 * keys keep their old spelling.
 */
export interface ChildSpec extends RestartPolicy, WatchdogLimits {
  id: string;
  kind: ChildKind;
  startTimeoutMs: number;
  /** A digest of what the child runs. The next supervisor adopts an orphan only if it matches. */
  digest?: string;
  /**
   * The child is a Python or Go program, which sends no reports. It counts as ready once the
   * routing table has its row, with the incarnation number as the epoch.
   */
  foreign?: boolean;
  /** The child starts on standby: it loads, then waits for `takeOver`. */
  held?: boolean;
  /** The system's startup waits for this child for only a limited time. */
  mayBeLate?: boolean;

  /** Returns the hooks that a plugin's source names, for when it cannot be loaded to say which it has. */
  namedHooks?(): HookKind[];

  /** The `PortableSpec` that a cluster's leader sends, from which a machine builds its own spec. */
  recipe?: Json;
  /** The cluster machine that the child is pinned to. */
  machine?: string;
  /** The child waits if its machine is not up, instead of failing. */
  awaitsMachine?: boolean;
  /** Set on a cluster machine, which runs the one incarnation that the leader assigned. */
  assignment?: Assignment;
  /** `incarnation` counts from 0. */
  launch(incarnation: number, standby: boolean): LaunchCommand;
}

/** What happened to a child under an earlier supervisor, if the child has no process now. */
export type ChildHistory = {
  restarts: number;
  end?: { state: "finished" | "failed"; failure: Failure; output: string; offer?: StatusReport };
};

/** The command that starts an incarnation. `brief` is the `TaskSpec` of a Node child. */
export type LaunchCommand = Command & { brief?: object };

/**
 * An incarnation of one of the leader's children, with what the next leader needs to adopt it.
 * `ticket` is its unique id, and `life` is its incarnation number.
 */
export type Assignment = {
  ticket: string;
  id: string;
  digest?: string;
  life: number;
  restarts: number;
};
