// Builds the spec of a child that runs Logos's own code in Node. `system.ts` and `plugin.ts` call
// `nodeChildSpec` with the task to run, and add what is particular to each kind of child.
import { createHash } from "node:crypto";
import type { ChildKind, ChildSpec } from "../../supervision/children/child-spec.ts";
import { attempt } from "../../supervision/os/attempt.ts";
import type { Command } from "../../supervision/os/os-process.ts";
import { registerSecrets } from "../config/variables.ts";
import { programFile } from "../programs.ts";
import { type Environment, environmentOf, type SystemSettings } from "./environment.ts";
import type { TaskDefinition, TaskSpec } from "./task-spec.ts";

const childEntry = programFile("child");
export const startTimeoutMs = 30_000;

/** Returns a digest for comparing settings with those of a running or earlier system. */
export function settingsDigest(settings: object): string {
  return createHash("sha256").update(JSON.stringify(settings)).digest("hex");
}

/** `task` and `ownEnv` are called at each launch, so a restart sees edits to `.env`. */
export function nodeChildSpec(
  system: SystemSettings,
  id: string,
  kind: ChildKind,
  task: (incarnation: number, standby: boolean) => TaskDefinition,
  ownEnv: () => Environment = () => ({}),
): ChildSpec {
  const { home, durability, cluster, drill } = system;
  const { maxRestarts, withinMs, hungMs } = system.supervision;
  // Register the secrets now, because an adopted child is never launched here, and its output must
  // be masked too. A missing variable fails the launch, and not the spec.
  attempt(() => registerSecrets(ownEnv()));
  return {
    id,
    kind,
    digest: kind,
    // A dead worker is not restarted. Its sessions go to other workers, which start as they are needed.
    restart: kind === "worker" ? "temporary" : "permanent",
    maxRestarts,
    withinMs,
    hungMs,
    startTimeoutMs,
    launch: (incarnation, standby) => ({
      ...nodeCommand(system, ownEnv()),
      brief: {
        ...task(incarnation, standby),
        home,
        durability,
        cluster,
        drill,
        held: standby,
      } satisfies TaskSpec,
    }),
  };
}

export function nodeCommand(system: SystemSettings, ownEnv: Environment): Command {
  const env = environmentOf(system, ownEnv);
  return { command: process.execPath, args: [childEntry], cwd: system.folder, env };
}
