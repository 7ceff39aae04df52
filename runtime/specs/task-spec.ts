import type { ServerSpec } from "../../actors/mcp/link.ts";
import type { ObserverOptions } from "../../actors/observer/service.ts";
import type { UnmountMode } from "../../actors/plugin/mount/unmounter.ts";
import type { WorkerOptions } from "../../actors/worker/service.ts";
import type { PluginSource } from "../../store/system/assembly-state.ts";
import type { RouterStart } from "../../supervision/specs.ts";
import type { Storage } from "../client/storage.ts";
import type { ModelSettings } from "../config/models.ts";
import type { Settings } from "../config/schema.ts";

/** The code that a plugin's process loads. `text` is its file as of this version's mount. */
export type PluginCode = {
  name: string;
  source: PluginSource;
  text?: string;
  /** The config's `limits.resultChars`, for the `skills` plugin, whose pages must fit in it. */
  resultChars?: number;
};

/** `retraction` is the wire's name for the unmounter, and `extent` for its mode. */
export type PluginTask = PluginCode &
  (
    | { kind: "plugin"; role?: "leaver" | "successor"; server?: ServerSpec }
    | { kind: "retraction"; id: string; extent: UnmountMode }
  );

export type TaskDefinition =
  | ({ kind: "router" } & RouterStart)
  | { kind: "leader"; settings: Settings }
  | ({ kind: "observer" } & ObserverOptions)
  | PluginTask
  | { kind: "model"; id?: string; models: Record<string, ModelSettings>; epoch: number }
  | ({ kind: "worker" } & Omit<WorkerOptions, "onFailpoint">);

/**
 * Everything that a Node child needs to run one task. The supervisor sends it as the `brief` of a
 * `run` command, so its keys must not change. `held` means that the task starts on standby.
 */
export type TaskSpec = TaskDefinition & Pick<Settings, "drill"> & Storage & { held: boolean };
