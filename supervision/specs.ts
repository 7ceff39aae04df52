// The specs that tell a supervisor what to run. `runtime/specs/` builds them from the config, so
// the supervisor knows nothing about config files or entry points.

import type { UnmountMode } from "../actors/plugin/mount/unmounter.ts";
import type { Json } from "../protocol/json.ts";
import type { Snapshot } from "../protocol/messages.ts";
import type { ClusterSettings } from "../protocol/nats/settings.ts";
import type { PluginSource } from "../store/system/assembly-state.ts";
import type { ScheduleDefinition } from "../store/system/schedules.ts";
import type { ChildSpec } from "./children/child-spec.ts";
import type { PoolSpec } from "./os/process-pool.ts";

/** What to mount as a plugin: its source, and the variables for its process. */
export type MountConfig = { source: PluginSource; env: Record<string, string> };

/** The child specs for each way in which one version of a plugin can be run. */
export interface PluginSpecs {
  serve: ChildSpec;
  /**
   * Runs a leaving plugin, so that others leaving with it can call it from their `undo`. It applies
   * no mount effect.
   */
  leaver: ChildSpec;
  /** Replaces another version. Unless there is a `trial`, it loads and then waits on standby. */
  successor: ChildSpec;
  /** A non-Node program cannot wait on standby, so a swap first tries it under another id. */
  trial?: ChildSpec;
  unmounter(mode: UnmountMode): ChildSpec;
  /** How long the plugin may have no call before its process is stopped. */
  idleMs?: number;
  /** A digest of a lazy plugin's code, which shows whether its cached offer is still valid. */
  lazyDigest?: string;
}

export const strategies = ["one-for-one", "one-for-all", "rest-for-one"] as const;

/** Plugins that are restarted together. `plugins` is in the order in which they start. */
export type RestartGroup = { strategy: (typeof strategies)[number]; plugins: string[] };

export interface ClusterSpec {
  settings: ClusterSettings;
  /** Whether the config's `durability` asks for each commit to be synced. */
  synced: boolean;
  /**
   * A digest of the settings that the leader decides by, which should be the same on every machine.
   */
  digest: string;
  leader(): ChildSpec;
  resolveSpec(portable: Json): ChildSpec;
}

/**
 * The router's start parameters. In a cluster, `life` is the lease id, and the table comes from the
 * membership stream.
 */
export type RouterStart = {
  token: string;
  generation: number;
  inherited?: Snapshot;
  life?: string;
};

/** `isExclusive` means that the worker is for particular sessions, and takes no others. */
export type WorkerStart = { id: string; epoch: number; isExclusive: boolean };

/** The settings that each client receives when it joins. */
export type ClientSettings = {
  digest: string;
  folder: string;
  callTimeoutMs: number;
  ownAgent: boolean;
  /** The config's `agents`, and the names in its `models`. */
  agents?: { name: string; description?: string }[];
  models?: string[];
};

/** How long things are kept, in milliseconds. `undoMs` defaults to `sessionsMs`. */
export type Retention = { sessionsMs?: number; undoMs?: number; eventsMs?: number };

/** The processes that make up a system. */
export interface SystemSpec extends PoolSpec {
  cluster: ClusterSpec | undefined;
  router(input: () => RouterStart): ChildSpec;
  observer: ChildSpec;
  model: ChildSpec | undefined;
  /** The model node of a cluster's machine that does not lead. */
  modelOn(machine: string): ChildSpec | undefined;
  worker(start: WorkerStart): ChildSpec;
  plugin(name: string, config: MountConfig): PluginSpecs;
  /** The config's plugins, in the config's order. */
  configured: Map<string, MountConfig & { digest: string }>;
  approval: Map<string, boolean>;
  groups: RestartGroup[];
  withoutSecrets(text: string): string;
  drainMs: number;
  runningSessions: number;
  /** The most sessions of one owner that run at once. */
  ownerTurns: number | undefined;
  sessionsPerProcess: number;
  /** How many workers each machine starts before sessions share them. */
  workers: number;
  callDeaths: number;
  retention: Retention | undefined;
  schedules: Map<string, ScheduleDefinition>;
  settings: ClientSettings;
  /**
   * Validates a plugin from a `mount` or `swap` call, as the config's are. `pin` is the machine
   * that it inherits.
   */
  checkPlugin(plugin: Json, pin?: string): Promise<MountConfig>;
  /** Returns the spec for an edited config. */
  revise(settings: Json): SystemSpec;
}
