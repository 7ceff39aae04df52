import { readFileSync } from "node:fs";
import { delimiter, isAbsolute, relative, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import type { Extent } from "../actors/plugin/retraction.ts";
import type { PluginSource } from "../store/assembly-fold.ts";
import type { ChildPlan } from "../supervision/child.ts";
import type { PluginPlan, PluginSpec } from "../supervision/plan.ts";
import { retractionOf } from "../supervision/plugin-processes.ts";
import {
  certificatesIn,
  type Environment,
  inheritedFrom,
  nodePlan,
  type Site,
  startTimeoutMs,
} from "./child-plan.ts";
import type { Settings } from "./config.ts";

/** What a plugin's process loads. `text` is its file as it was when this version was mounted. */
export type PluginCode = { name: string; source: PluginSource; text?: string };

export type PluginTask = PluginCode &
  ({ kind: "plugin"; leaving?: boolean } | { kind: "retraction"; id: string; extent: Extent });

const pythonClient = fileURLToPath(new URL("../../protocol/clients/python", import.meta.url));

export function specOf(
  { env, ...source }: Settings["plugins"][string],
  folder: string,
): PluginSpec {
  const portable = (path: string): string => {
    const way = relative(folder, path) || ".";
    return way.startsWith("..") || isAbsolute(way) ? path : way;
  };
  return { source: withPaths(source, portable), env };
}

function withPaths(source: PluginSource, change: (path: string) => string): PluginSource {
  if ("path" in source) return { ...source, path: change(source.path) };
  return "root" in source ? { ...source, root: change(source.root) } : source;
}

export function planPlugin(site: Site, name: string, spec: PluginSpec): PluginPlan {
  const source = withPaths(spec.source, (path) => resolve(site.folder, path));
  // Read once, so that a restart after a failed swap does not load the file that failed.
  const code: PluginCode = {
    name,
    source,
    text: "path" in source ? textOf(source.path) : undefined,
  };
  const ownEnv = (): Environment => ({
    ...certificatesIn(site.env),
    ...expand(spec.env, site.env),
    LOGOS_HOME: site.home,
  });
  const node = (id: string, task: PluginTask): ChildPlan =>
    nodePlan(site, id, "plugin", () => task, ownEnv);
  const retraction = (extent: Extent): ChildPlan => {
    const id = retractionOf(name);
    return node(id, { kind: "retraction", ...code, id, extent });
  };
  if (!("command" in source)) {
    const serve = node(name, { kind: "plugin", ...code });
    const leaver = node(name, { kind: "plugin", ...code, leaving: true });
    return { serve, leaver, successor: { ...serve, held: true }, retraction };
  }
  const program = (id: string): ChildPlan => ({
    id,
    kind: "plugin",
    restart: "permanent",
    startTimeoutMs,
    foreign: true,
    launch(restarts) {
      const given = { ...inheritedFrom(site.env), ...ownEnv() };
      return { ...source, cwd: site.folder, env: foreignEnv(given, id, restarts) };
    },
  });
  const serve = program(name);
  return { serve, leaver: serve, successor: serve, trial: program(`${name}:next`), retraction };
}

function textOf(file: string): string | undefined {
  try {
    return readFileSync(file, "utf8");
  } catch {
    // The child tries too, and says why it cannot.
    return undefined;
  }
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
