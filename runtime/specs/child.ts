import { createHash } from "node:crypto";
import type { HarnessOptions } from "../../actors/harness/service.ts";
import type { ObserverOptions } from "../../actors/observer/service.ts";
import type { ChildKind, ChildSpec } from "../../supervision/children/machine.ts";
import { attempt } from "../../supervision/os/attempt.ts";
import type { Command } from "../../supervision/os/os-process.ts";
import type { RouterStart } from "../../supervision/specs.ts";
import type { Storage } from "../client/storage.ts";
import type { ModelSettings } from "../config/models.ts";
import type { Settings } from "../config/schema.ts";
import { expand, registerSecrets, variablesIn } from "../config/variables.ts";
import { programFile } from "../programs.ts";
import type { PluginTask } from "./plugin.ts";

type Task =
  | ({ kind: "router" } & RouterStart)
  | { kind: "leader"; settings: Settings }
  | ({ kind: "observer" } & ObserverOptions)
  | PluginTask
  | { kind: "model"; models: Record<string, ModelSettings>; epoch: number }
  | ({ kind: "harness"; agent?: string } & Omit<HarnessOptions, "reach">);

/** All that a child is told. */
export type WorkerSpec = Task & Pick<Settings, "drill"> & Storage & { held: boolean };

export type Environment = Record<string, string>;

/** Where a system runs. `env` is the supervisor's own. */
export type SystemSettings = Settings & { home: string; env: NodeJS.ProcessEnv };

const childEntry = programFile("child");
export const startTimeoutMs = 30_000;
/** A harness replays its whole session before it is ready. */
const harnessStartTimeoutMs = 120_000;

/** What programs need in order to run at all. Anything else may be a secret. */
const inherited =
  /^(PATH|HOME|USER|LOGNAME|SHELL|LANG|LC_\w+|TZ|TMPDIR|TE?MP|SYSTEMROOT|COMSPEC|PATHEXT|USERPROFILE|(LOCAL)?APPDATA)$/i;

/** Reading them adds half to Node's start, so only children that may use the network get them. */
const certificates = /^(NODE_EXTRA_CA_CERTS|SSL_CERT_(FILE|DIR))$/;

/** The address of a proxy may hold a password, so only the model node and MCP servers get these. */
const proxies = /^((https?|all|no)_proxy|NODE_USE_ENV_PROXY)$/i;

/** Tells whether some settings are the ones that a running system, or an earlier one, was given. */
export function settingsDigest(settings: object): string {
  return createHash("sha256").update(JSON.stringify(settings)).digest("hex");
}

/** A child that runs Logos's own code. */
export function nodeChildSpec(
  site: SystemSettings,
  id: string,
  kind: ChildKind,
  task: (life: number, held: boolean) => Task,
  ownEnv: () => Environment = () => ({}),
): ChildSpec {
  const { home, durability, cluster, drill } = site;
  const { maxRestarts, withinMs, hungMs } = site.supervision;
  // A child that is adopted is never launched here, but its last words must be masked too. A
  // variable that is missing fails the launch, and not the plan.
  attempt(() => registerSecrets(ownEnv()));
  return {
    id,
    kind,
    digest: kind,
    restart: kind === "harness" ? "transient" : "permanent",
    maxRestarts,
    withinMs,
    hungMs,
    startTimeoutMs: kind === "harness" ? harnessStartTimeoutMs : startTimeoutMs,
    launch: (life, held) => ({
      ...nodeCommand(site, ownEnv()),
      brief: { ...task(life, held), home, durability, cluster, drill, held } satisfies WorkerSpec,
    }),
  };
}

export function nodeCommand(site: SystemSettings, ownEnv: Environment): Command {
  const env = environmentOf(site, ownEnv);
  return { command: process.execPath, args: [childEntry], cwd: site.folder, env };
}

export function environmentOf(site: SystemSettings, own: Environment): Environment {
  const { env, home, supervision, cluster } = site;
  registerSecrets(own);
  return {
    ...inheritedFrom(env),
    ...(cluster && certificatesIn(env)),
    ...own,
    LOGOS_HOME: home,
    ...(cluster && { LOGOS_MACHINE: cluster.machine }),
    LOGOS_ORPHAN_MS: String(supervision.orphanMs),
  };
}

export function inheritedFrom(env: NodeJS.ProcessEnv): Environment {
  return pick(env, (name) => inherited.test(name));
}

export function certificatesIn(env: NodeJS.ProcessEnv): Environment {
  return pick(env, (name) => certificates.test(name));
}

/** The proxy variables of the environment and of `.env`. */
export function proxyVariables(site: SystemSettings): Environment {
  return pick(variablesIn(site, site.env), (name) => proxies.test(name));
}

export function pick(env: NodeJS.ProcessEnv, wanted: (name: string) => boolean): Environment {
  return Object.fromEntries(Object.entries(env).filter(([name]) => wanted(name))) as Environment;
}

/** Fills in the `${…}` of a child's settings, as it is about to start. */
export function expanderFor(site: SystemSettings): (text: string) => string {
  const variables = variablesIn(site, site.env);
  return (text) => expand(text, variables, site);
}

export function expandAll(given: Environment, site: SystemSettings): Environment {
  const fill = expanderFor(site);
  return Object.fromEntries(Object.entries(given).map(([name, value]) => [name, fill(value)]));
}
