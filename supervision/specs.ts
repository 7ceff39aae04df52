import type { Extent } from "../actors/plugin/mount/unmount-worker.ts";
import type { Json } from "../protocol/json.ts";
import type { Snapshot } from "../protocol/messages.ts";
import type { ClusterSettings } from "../protocol/nats/settings.ts";
import type { PluginSource } from "../store/system/assembly-state.ts";
import type { ChildPlan } from "./children/machine.ts";
import type { PoolPlan } from "./os/process-pool.ts";

export type PluginSpec = { source: PluginSource; env: Record<string, string> };

/** The processes that one version of one plugin can have. */
export interface PluginPlan {
  serve: ChildPlan;
  /** Serves the `undo`s of other plugins that are leaving with it, and applies no mount effect. */
  leaver: ChildPlan;
  /** Replaces another version. Unless there is a `trial`, it loads and then waits to take over. */
  successor: ChildPlan;
  /** A program cannot be asked to wait, so it is first shown to start under another id. */
  trial?: ChildPlan;
  retraction(extent: Extent): ChildPlan;
  /** How long it may have no call before its process is stopped. */
  idleMs?: number;
  /** For one that is lazy: a digest of its code, which says whether it still offers what it did. */
  lazyDigest?: string;
}

export const strategies = ["one-for-one", "one-for-all", "rest-for-one"] as const;

/** Plugins that are restarted together. `plugins` is in the order in which they start. */
export type Group = { strategy: (typeof strategies)[number]; plugins: string[] };

export interface ClusterPlan {
  settings: ClusterSettings;
  /** The config's `durability` asks that each commit be synced. */
  synced: boolean;
  /** Of the part of the config that the leader decides by. */
  digest: string;
  leader(): ChildPlan;
  planFrom(recipe: Json): ChildPlan;
}

/** In a cluster it has its lease's `life`, and takes its table from the supply stream. */
export type RouterStart = {
  token: string;
  generation: number;
  inherited?: Snapshot;
  life?: string;
};

/** The processes that make up a system. The runtime derives it from a config. */
export interface SystemPlan extends PoolPlan {
  cluster: ClusterPlan | undefined;
  router(input: () => RouterStart): ChildPlan;
  observer: ChildPlan;
  model: ChildPlan | undefined;
  /** One that `resumes` goes on with an unfinished turn without being asked. */
  harness(session: string, resumes: boolean): ChildPlan;
  plugin(name: string, spec: PluginSpec): PluginPlan;
  /** The config's plugins, in its order. */
  configured: Map<string, PluginSpec & { digest: string }>;
  approval: Map<string, boolean>;
  groups: Group[];
  withoutSecrets(text: string): string;
  drainMs: number;
  runningSessions: number;
  callDeaths: number;
  /** Handed to each client that joins. */
  settings: { digest: string; folder: string; callTimeoutMs: number; ownAgent: boolean };
  /** Checks a plugin that came in a call, as the config's are checked. `pin` is the one it inherits. */
  check(plugin: Json, pin?: string): Promise<PluginSpec>;
  /** The plan for an edited config. */
  revise(settings: Json): SystemPlan;
}
