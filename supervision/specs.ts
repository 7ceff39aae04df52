import type { UnmountMode } from "../actors/plugin/mount/unmount-worker.ts";
import type { Json } from "../protocol/json.ts";
import type { Snapshot } from "../protocol/messages.ts";
import type { ClusterSettings } from "../protocol/nats/settings.ts";
import type { PluginSource } from "../store/system/assembly-state.ts";
import type { ChildSpec } from "./children/machine.ts";
import type { PoolSpec } from "./os/process-pool.ts";

export type MountConfig = { source: PluginSource; env: Record<string, string> };

/** The processes that one version of one plugin can have. */
export interface PluginSpecs {
  serve: ChildSpec;
  /** Serves the `undo`s of other plugins that are leaving with it, and applies no mount effect. */
  leaver: ChildSpec;
  /** Replaces another version. Unless there is a `trial`, it loads and then waits to take over. */
  successor: ChildSpec;
  /** A program cannot be asked to wait, so it is first shown to start under another id. */
  trial?: ChildSpec;
  unmountWorker(extent: UnmountMode): ChildSpec;
  /** How long it may have no call before its process is stopped. */
  idleMs?: number;
  /** For one that is lazy: a digest of its code, which says whether it still offers what it did. */
  lazyDigest?: string;
}

export const strategies = ["one-for-one", "one-for-all", "rest-for-one"] as const;

/** Plugins that are restarted together. `plugins` is in the order in which they start. */
export type RestartGroup = { strategy: (typeof strategies)[number]; plugins: string[] };

export interface ClusterSpec {
  settings: ClusterSettings;
  /** The config's `durability` asks that each commit be synced. */
  synced: boolean;
  /** Of the part of the config that the leader decides by. */
  digest: string;
  leader(): ChildSpec;
  resolveSpec(recipe: Json): ChildSpec;
}

/** In a cluster it has its lease's `life`, and takes its table from the supply stream. */
export type RouterStart = {
  token: string;
  generation: number;
  inherited?: Snapshot;
  life?: string;
};

/** The processes that make up a system. The runtime derives it from a config. */
export interface SystemSpec extends PoolSpec {
  cluster: ClusterSpec | undefined;
  router(input: () => RouterStart): ChildSpec;
  observer: ChildSpec;
  model: ChildSpec | undefined;
  /** One that `resumes` goes on with an unfinished turn without being asked. */
  harness(session: string, resumes: boolean): ChildSpec;
  plugin(name: string, spec: MountConfig): PluginSpecs;
  /** The config's plugins, in its order. */
  configured: Map<string, MountConfig & { digest: string }>;
  approval: Map<string, boolean>;
  groups: RestartGroup[];
  withoutSecrets(text: string): string;
  drainMs: number;
  runningSessions: number;
  callDeaths: number;
  /** Handed to each client that joins. */
  settings: { digest: string; folder: string; callTimeoutMs: number; ownAgent: boolean };
  /** Checks a plugin that came in a call, as the config's are checked. `pin` is the one it inherits. */
  checkPlugin(plugin: Json, pin?: string): Promise<MountConfig>;
  /** The plan for an edited config. */
  revise(settings: Json): SystemSpec;
}
