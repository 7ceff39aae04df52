import { fileURLToPath } from "node:url";
import type { HarnessOptions } from "../actors/harness/service.ts";
import type { RouterInput } from "../actors/router/machine.ts";
import type { Durability } from "../store/sqlite-table.ts";
import type { ChildKind, ChildPlan } from "../supervision/child.ts";
import type { Settings } from "./config.ts";
import type { PluginTask } from "./plugin-plan.ts";

type Task =
  | ({ kind: "router" } & Omit<RouterInput, "lives">)
  | { kind: "observer"; name: string; replacement: boolean }
  | PluginTask
  | { kind: "model"; model: NonNullable<Settings["model"]>; epoch: number }
  | ({ kind: "harness"; killAt?: string } & Omit<HarnessOptions, "reach">);

/** All that a child is told. */
export type Brief = Task & { home: string; durability: Durability; held: boolean };

export type Environment = Record<string, string>;

/** Where a system runs. `env` is the supervisor's own. */
export type Site = { home: string; folder: string; durability: Durability; env: NodeJS.ProcessEnv };

const childEntry = fileURLToPath(new URL("./entry/child.js", import.meta.url));
export const startTimeoutMs = 30_000;
/** A harness replays its whole session before it is ready. */
const harnessStartTimeoutMs = 120_000;

/** What programs need in order to run at all. Anything else may be a secret. */
const inherited =
  /^(PATH|HOME|USER|LOGNAME|SHELL|LANG|LC_\w+|TZ|TMPDIR|TE?MP|SYSTEMROOT|COMSPEC|PATHEXT|USERPROFILE|(LOCAL)?APPDATA)$/i;

/** Reading them adds half to Node's start, so only children that may use the network get them. */
const certificates = /^(NODE_EXTRA_CA_CERTS|SSL_CERT_(FILE|DIR))$/;

/** A child that runs Logos's own code. */
export function nodePlan(
  { home, folder, durability, env }: Site,
  id: string,
  kind: ChildKind,
  task: (restarts: number) => Task,
  ownEnv: () => Environment = () => ({}),
): ChildPlan {
  return {
    id,
    kind,
    restart: kind === "harness" ? "transient" : "permanent",
    startTimeoutMs: kind === "harness" ? harnessStartTimeoutMs : startTimeoutMs,
    launch: (restarts, held) => ({
      command: process.execPath,
      // The id is only there to be seen in the system's own list of processes.
      args: [childEntry, id],
      cwd: folder,
      env: { ...inheritedFrom(env), ...ownEnv() },
      brief: { ...task(restarts), home, durability, held } satisfies Brief,
    }),
  };
}

export function inheritedFrom(env: NodeJS.ProcessEnv): Environment {
  return pick(env, (name) => inherited.test(name));
}

export function certificatesIn(env: NodeJS.ProcessEnv): Environment {
  return pick(env, (name) => certificates.test(name));
}

export function pick(env: NodeJS.ProcessEnv, wanted: (name: string) => boolean): Environment {
  return Object.fromEntries(Object.entries(env).filter(([name]) => wanted(name))) as Environment;
}
