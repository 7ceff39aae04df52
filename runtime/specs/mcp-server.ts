// Converts an entry of the config's `mcpServers` into a `MountConfig`, and that into the details
// with which a bridge connects to the server. `plugin.ts` calls both.
import { statSync } from "node:fs";
import { basename, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { templateOf } from "../../actors/mcp/http/header-template.ts";
import type { OwnerSecretsSpec } from "../../actors/mcp/http/owner-secrets.ts";
import type { Root, ServerSpec } from "../../actors/mcp/link.ts";
import { hasAuthorization } from "../../actors/mcp/oauth/settings.ts";
import { toJson } from "../../protocol/json.ts";
import type { Secret } from "../../protocol/text/secrets.ts";
import type { PluginSource } from "../../store/system/assembly-state.ts";
import type { MountConfig } from "../../supervision/specs.ts";
import type { McpServerSettings } from "../config/mcp/mcp-servers.ts";
import { readEnvFile, registerSecrets, secretsWithin } from "../config/variables.ts";
import {
  type Environment,
  expandAll,
  expanderFor,
  pick,
  proxyVariables,
  type SystemSettings,
} from "./environment.ts";
import { signInSpecOf } from "./sign-in.ts";
import { scriptsAmong } from "./sources.ts";

/**
 * The key in `env` that carries a server's command, address and headers. Those often contain
 * secrets, and `env` stays out of the transcript. No real variable can have this name.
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

/** Returns a server's `envFile` and its folder of owners' secrets as written, if it has them. */
export function secretPathsOf({ env }: MountConfig): string[] {
  const launch: McpServerSettings["launch"] | null = JSON.parse(env[launchKey] ?? "null");
  return [launch?.envFile ?? [], launch?.ownerSecrets?.folder ?? []].flat();
}

/** Throws a plain error if a variable or a file is missing, which fails only this server. */
export function serverConnectionOf(
  name: string,
  config: MountConfig,
  system: SystemSettings,
  hungMs: number,
): ServerSpec {
  const launch: McpServerSettings["launch"] = JSON.parse(config.env[launchKey] ?? "null");
  if (!launch) throw new Error("the config no longer says how to reach it");
  const fill = expanderFor(system);
  const { command, args, envFile, cwd = ".", url = "", headers } = launch;
  const roots = launch.roots?.map((root) => rootOf(fill(root), system.folder));
  const secretsOf = (values: Environment, words: string[] = []): Secret[] => [
    ...registerSecrets({ ...proxyVariables(system), ...values }),
    ...secretsWithin([...Object.values(values), ...words]),
  ];
  if (command === undefined) {
    const shared = pick(headers, (name) => templateOf(headers[name] ?? "").length === 1);
    const address = { url: fill(url), headers: expandAll(shared, system) };
    const secrets = secretsOf({ ...address.headers, url: address.url });
    if (launch.ownerSecrets) {
      const ownerSecrets = ownerSecretsOf(launch, system);
      const texts = Object.values(ownerSecrets.headers).flat();
      const beside = secretsWithin(texts.filter((part) => typeof part === "string"));
      return { ...address, roots, ownerSecrets, secrets: [...secrets, ...beside] };
    }
    if (hasAuthorization(headers)) return { ...address, roots, secrets };
    const { signIn, credentials } = signInSpecOf(name, address.url, launch.signIn, system);
    return { ...address, roots, signIn, secrets: [...secrets, ...registerSecrets(credentials)] };
  }
  const fromFile = envFile === undefined ? {} : readEnvFile(resolve(system.folder, fill(envFile)));
  const program = fill(command);
  const words = args.map(fill);
  const env = { ...fromFile, ...expandAll(ownEnvOf(config), system) };
  return {
    command: /[\\/]/.test(program) ? resolve(system.folder, program) : program,
    args: words,
    cwd: resolve(system.folder, fill(cwd)),
    env,
    hungMs,
    secrets: secretsOf(env, words),
    roots,
  };
}

/** A header is split before its variables are filled in, so that no variable's value can name a secret. */
function ownerSecretsOf(
  { headers, ownerSecrets = {} }: McpServerSettings["launch"],
  system: SystemSettings,
): OwnerSecretsSpec {
  const fill = expanderFor(system);
  const fillAll = (secrets: Environment): Environment =>
    Object.fromEntries(Object.entries(secrets).map(([name, value]) => [name, fill(value)]));
  const { folder, owners = {}, forListing = {} } = ownerSecrets;
  const templates = Object.entries(headers).flatMap(([name, value]) => {
    const template = templateOf(value).map((part) =>
      typeof part === "string" ? fill(part) : part,
    );
    return template.length > 1 ? [[name, template]] : [];
  });
  return {
    headers: Object.fromEntries(templates),
    folder: folder && resolve(system.folder, fill(folder)),
    owners: Object.entries(owners).map(([owner, secrets]) => [owner, fillAll(secrets)]),
    forListing: fillAll(forListing),
  };
}

/** Throws for a missing folder, because a server that finds no valid root may keep its own. */
function rootOf(given: string, folder: string): Root {
  // An address is sent as it is, since it may name a folder on the server's machine.
  if (given.startsWith("file://")) return { uri: given, name: basename(given) };
  const path = resolve(folder, given);
  if (!statSync(path, { throwIfNoEntry: false })?.isDirectory())
    throw new Error(`its root ${path} is not a folder`);
  return { uri: pathToFileURL(path).href, name: basename(path) };
}
