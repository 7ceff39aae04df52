import { resolve } from "node:path";
import type { Reachable } from "../../actors/mcp/link.ts";
import { toJson } from "../../protocol/json.ts";
import type { Secret } from "../../protocol/text/secrets.ts";
import type { PluginSource } from "../../store/system/assembly-state.ts";
import type { MountConfig } from "../../supervision/specs.ts";
import type { McpServerSettings } from "../config/mcp-servers.ts";
import { readEnvFile, registerSecrets, secretsWithin } from "../config/variables.ts";
import {
  type Environment,
  expandAll,
  expanderFor,
  pick,
  proxyVariables,
  type SystemSettings,
} from "./child.ts";
import { scriptsAmong } from "./sources.ts";

/**
 * People put secrets in a server's arguments, address and headers. So those travel with its `env`,
 * which stays out of the transcript, under a name that no variable can have.
 */
const launchKey = "mcp:launch";

export function serverMountConfig({
  launch,
  env,
  disabled: _,
  ...rest
}: McpServerSettings): MountConfig {
  const scripts = scriptsAmong([launch.command ?? "", ...launch.args]).filter(
    (word) => !/[:=]/.test(word),
  );
  const source = toJson({ ...rest, scripts }, "The server") as PluginSource;
  return { source, env: { ...env, [launchKey]: JSON.stringify(launch) } };
}

export function ownEnvOf({ env }: MountConfig): Environment {
  return pick(env, (name) => name !== launchKey);
}

/** As it is written. Undefined for a server that has none, and for any other plugin. */
export function envFileOf({ env }: MountConfig): string | undefined {
  const launch: McpServerSettings["launch"] | null = JSON.parse(env[launchKey] ?? "null");
  return launch?.envFile;
}

/** Throws a plain error, which fails this server alone, if a variable or a file is missing. */
export function serverConnectionOf(
  spec: MountConfig,
  site: SystemSettings,
  hungMs: number,
): Reachable {
  const launch: McpServerSettings["launch"] = JSON.parse(spec.env[launchKey] ?? "null");
  if (!launch) throw new Error("the config no longer says how to reach it");
  const fill = expanderFor(site);
  const { command, args, envFile, cwd = ".", url = "", headers } = launch;
  const secretsOf = (values: Environment, words: string[] = []): Secret[] => [
    ...registerSecrets({ ...proxyVariables(site), ...values }),
    ...secretsWithin([...Object.values(values), ...words]),
  ];
  if (command === undefined) {
    const address = { url: fill(url), headers: expandAll(headers, site) };
    return { ...address, secrets: secretsOf({ ...address.headers, url: address.url }) };
  }
  const filed = envFile === undefined ? {} : readEnvFile(resolve(site.folder, fill(envFile)));
  const program = fill(command);
  const words = args.map(fill);
  const env = { ...filed, ...expandAll(ownEnvOf(spec), site) };
  return {
    command: /[\\/]/.test(program) ? resolve(site.folder, program) : program,
    args: words,
    cwd: resolve(site.folder, fill(cwd)),
    env,
    hungMs,
    secrets: secretsOf(env, words),
  };
}
