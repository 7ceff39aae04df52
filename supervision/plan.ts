import type { Extent } from "../actors/plugin/retraction.ts";
import type { Json } from "../protocol/json.ts";
import type { Snapshot } from "../protocol/messages.ts";
import type { PluginSource } from "../store/assembly-fold.ts";
import type { ChildPlan } from "./child.ts";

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
}

/** The processes that make up a system. The runtime derives it from a config. */
export interface SystemPlan {
  router(input: () => { token: string; generation: number; inherited: Snapshot }): ChildPlan;
  observer: ChildPlan;
  model: { plan: ChildPlan; digest: string } | undefined;
  harness(session: string): ChildPlan;
  plugin(name: string, spec: PluginSpec): PluginPlan;
  /** The config's plugins, in its order. */
  configured: Map<string, PluginSpec & { digest: string }>;
  approval: Map<string, boolean>;
  drainMs: number;
  /** Handed to each client that joins. */
  settings: { digest: string; callTimeoutMs: number };
  /** Checks a plugin that came in a call, as the config's are checked. */
  check(plugin: Json): Promise<PluginSpec>;
  /** The plan for an edited config. */
  revise(settings: Json): SystemPlan;
}
