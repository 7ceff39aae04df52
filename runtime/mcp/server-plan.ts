import { resolve } from "node:path";
import type { Reachable } from "../../actors/mcp/link.ts";
import { toJson } from "../../protocol/json.ts";
import type { PluginSource } from "../../store/assembly-fold.ts";
import type { PluginSpec } from "../../supervision/plan.ts";
import { type Environment, expandAll, expanderAt, pick, type Site } from "../child-plan.ts";
import type { McpServerSettings } from "../config/mcp-servers.ts";
import { readEnvFile } from "../config/variables.ts";
import { scriptsAmong } from "../sources.ts";

/**
 * People put secrets in a server's arguments, address and headers. So those travel with its `env`,
 * which stays out of the transcript, under a name that no variable can have.
 */
const launchKey = "mcp:launch";

export function serverSpec({ launch, env, disabled: _, ...rest }: McpServerSettings): PluginSpec {
  const scripts = scriptsAmong([launch.command ?? "", ...launch.args]).filter(
    (word) => !/[:=]/.test(word),
  );
  const source = toJson({ ...rest, scripts }, "The server") as PluginSource;
  return { source, env: { ...env, [launchKey]: JSON.stringify(launch) } };
}

export function ownEnvOf({ env }: PluginSpec): Environment {
  return pick(env, (name) => name !== launchKey);
}

/** Throws a plain error, which fails this server alone, if a variable or a file is missing. */
export function reachOf(spec: PluginSpec, site: Site, hungMs: number): Reachable {
  const launch: McpServerSettings["launch"] = JSON.parse(spec.env[launchKey] ?? "null");
  if (!launch) throw new Error("the config no longer says how to reach it");
  const fill = expanderAt(site);
  const { command, args, envFile, cwd = ".", url = "", headers } = launch;
  if (command === undefined) return { url: fill(url), headers: expandAll(headers, site) };
  const filed = envFile === undefined ? {} : readEnvFile(resolve(site.folder, fill(envFile)));
  const program = fill(command);
  return {
    command: /[\\/]/.test(program) ? resolve(site.folder, program) : program,
    args: args.map(fill),
    cwd: resolve(site.folder, fill(cwd)),
    env: { ...filed, ...expandAll(ownEnvOf(spec), site) },
    hungMs,
  };
}
