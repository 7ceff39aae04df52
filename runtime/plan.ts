import { createHash } from "node:crypto";
import { delimiter } from "node:path";
import { fileURLToPath } from "node:url";
import type { HarnessOptions } from "../actors/harness/service.ts";
import type { RouterInput } from "../actors/router/machine.ts";
import { sessionAddress, systemNodes } from "../protocol/names.ts";
import type { Durability } from "../store/sqlite-table.ts";
import type { ChildPlan } from "../supervision/child.ts";
import type { Launch } from "../supervision/child-process.ts";
import type { SystemPlan } from "../supervision/system.ts";
import type { Settings } from "./config.ts";

type Task =
  | ({ kind: "router" } & Omit<RouterInput, "lives">)
  | { kind: "observer"; name: string; replacement: boolean }
  | { kind: "plugin"; name: string; path: string }
  | { kind: "model"; model: NonNullable<Settings["model"]>; epoch: number }
  | ({ kind: "harness"; killAt?: string } & Omit<HarnessOptions, "reach">);

/** All that a child is told. */
export type Brief = Task & { home: string; durability: Durability };

type Environment = Record<string, string>;

const childEntry = fileURLToPath(new URL("./entry/child.js", import.meta.url));
const pythonClient = fileURLToPath(new URL("../../protocol/clients/python", import.meta.url));
const startTimeoutMs = 30_000;
/** A harness replays its whole session before it is ready. */
const harnessStartTimeoutMs = 120_000;

/** What programs need in order to run at all. Anything else may be a secret. */
const inherited =
  /^(PATH|HOME|USER|LOGNAME|SHELL|LANG|LC_\w+|TZ|TMPDIR|TE?MP|SYSTEMROOT|COMSPEC|PATHEXT|USERPROFILE|(LOCAL)?APPDATA)$/i;

/** Reading them adds half to Node's start, so only children that may use the network get them. */
const certificates = /^(NODE_EXTRA_CA_CERTS|SSL_CERT_(FILE|DIR))$/;

/** Tells whether a running system was started from these same settings. */
export function digestOf(settings: Settings): string {
  return createHash("sha256").update(JSON.stringify(settings)).digest("hex");
}

export function planSystem(settings: Settings, home: string, env: NodeJS.ProcessEnv): SystemPlan {
  const { folder, durability, model, system, limits } = settings;
  const child = (
    id: string,
    kind: Task["kind"],
    task: (restarts: number) => Task,
    ownEnv: () => Environment = () => ({}),
  ): ChildPlan => ({
    id,
    kind,
    restart: kind === "harness" ? "transient" : "permanent",
    startTimeoutMs: kind === "harness" ? harnessStartTimeoutMs : startTimeoutMs,
    launch: (restarts) => ({
      command: process.execPath,
      // The id is only there to be seen in the system's own list of processes.
      args: [childEntry, id],
      cwd: folder,
      env: { ...pick(env, (name) => inherited.test(name)), ...ownEnv() },
      brief: { ...task(restarts), home, durability } satisfies Brief,
    }),
  });

  const residents = Object.entries(settings.plugins).map(([name, plugin]): ChildPlan => {
    const ownEnv = (): Environment => ({
      ...pick(env, (key) => certificates.test(key)),
      ...expand(plugin.env, env),
      LOGOS_HOME: home,
    });
    if ("path" in plugin) {
      return child(name, "plugin", () => ({ kind: "plugin", name, path: plugin.path }), ownEnv);
    }
    const { command, args } = plugin;
    const launch = (restarts: number): Launch => {
      const given = { ...pick(env, (key) => inherited.test(key)), ...ownEnv() };
      return { command, args, cwd: folder, env: foreignEnv(given, name, restarts) };
    };
    return {
      id: name,
      kind: "plugin",
      restart: "permanent",
      startTimeoutMs,
      foreign: true,
      launch,
    };
  });
  if (model) {
    const keyName = "apiKeyEnv" in model ? model.apiKeyEnv : undefined;
    const key = (): Environment => pick(env, (name) => name === keyName || certificates.test(name));
    residents.unshift(
      child(systemNodes.model, "model", (epoch) => ({ kind: "model", model, epoch }), key),
    );
  }
  const { observer: name } = systemNodes;
  residents.unshift(
    child(name, "observer", (restarts) => ({ kind: "observer", name, replacement: restarts > 0 })),
  );
  return {
    router: (input) => child(systemNodes.router, "router", () => ({ kind: "router", ...input() })),
    residents,
    harness: (session) =>
      child(sessionAddress(session), "harness", (restarts) => ({
        kind: "harness",
        session,
        system,
        limits,
        replacement: restarts > 0,
        killAt: restarts === 0 ? env.LOGOS_KILL_AT : undefined,
      })),
    settings: { digest: digestOf(settings), callTimeoutMs: limits.callTimeoutMs },
  };
}

/** All that a program in another language is told. Python finds its client with nothing installed. */
function foreignEnv(given: Environment, name: string, restarts: number): Environment {
  return {
    PYTHONUNBUFFERED: "1",
    ...given,
    PYTHONPATH: [given.PYTHONPATH, pythonClient].filter(Boolean).join(delimiter),
    LOGOS_NODE: name,
    LOGOS_EPOCH: String(restarts),
  };
}

function pick(env: NodeJS.ProcessEnv, wanted: (name: string) => boolean): Environment {
  return Object.fromEntries(Object.entries(env).filter(([name]) => wanted(name))) as Environment;
}

function expand(given: Environment, env: NodeJS.ProcessEnv): Environment {
  const lookUp = (_: string, name: string): string => {
    const value = env[name];
    if (typeof value === "string") return value;
    throw new Error(`its "env" uses the variable ${name}, which is not set.`);
  };
  return Object.fromEntries(
    Object.entries(given).map(([name, value]) => [name, value.replace(/\$\{(\w+)\}/g, lookUp)]),
  );
}
