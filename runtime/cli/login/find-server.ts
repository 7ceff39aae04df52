// Finds the server that `logos login` is to sign in to, or says why it takes no login. The server is
// the one that a system on this home would run: the config's, or one that `logos mount` was given.
import { resolve } from "node:path";
import type { ServerAddress } from "../../../actors/mcp/link.ts";
import { isInteractive, type SignInSpec } from "../../../actors/mcp/oauth/settings.ts";
import { LogosError, messageOf } from "../../../protocol/errors.ts";
import { suggestName } from "../../../protocol/text/suggest-name.ts";
import { AssemblyState, assemblyStream } from "../../../store/system/assembly-state.ts";
import type { SavedEnv } from "../../../supervision/plugins/assembly-writer.ts";
import type { MountConfig } from "../../../supervision/specs.ts";
import { readConfig } from "../../config/file.ts";
import { checkPluginEntry, type Settings } from "../../config/schema.ts";
import { settingsDigest } from "../../specs/child.ts";
import { type Environment, proxyVariables } from "../../specs/environment.ts";
import { serverConnectionOf } from "../../specs/mcp-server.ts";
import { mountConfigOf } from "../../specs/plugin.ts";
import { type CommonOptions, homeOf, transcriptOf } from "../project.ts";

export interface FoundServer {
  address: ServerAddress;
  signIn: SignInSpec;
  proxies: Environment;
  /** Whether the user has unmounted it. A mount that failed and was rolled back does not count. */
  wasUnmounted: boolean;
}

/** `plugin` is an entry as `logos mount` takes it, for a server that is not mounted yet. */
export async function findServer(
  name: string,
  plugin: unknown,
  options: CommonOptions,
): Promise<FoundServer> {
  const settings = readConfig(resolve(options.config));
  const transcript = await transcriptOf(options);
  const assembly = await new AssemblyState().replay(transcript);
  const entry = plugin === undefined ? settings.plugins[name] : checkPluginEntry(plugin, settings);
  let config = entry && mountConfigOf(entry, settings.folder);
  const mount = assembly.mounts.get(name);
  const isEdited = config && settingsDigest(config) !== assembly.configured.get(name);
  if (mount && plugin === undefined && !isEdited) {
    const attachments = new Map(await transcript.attachments(assemblyStream));
    const saved = attachments.get(name) as SavedEnv | undefined;
    if (saved?.own) config = { source: mount.source, env: saved.env };
  }
  if (!config) throw unknownServer(name, settings);
  const wasUnmounted = !mount && assembly.lastRequest.get(name) !== undefined;
  return { ...addressOf(name, config, settings, homeOf(options).path), wasUnmounted };
}

function addressOf(
  name: string,
  config: MountConfig,
  settings: Settings,
  home: string,
): Omit<FoundServer, "wasUnmounted"> {
  const refusal = (why: string): LogosError => new LogosError("bad_usage", `"${name}" ${why}.`);
  const { source } = config;
  if (!("mcp" in source)) throw refusal("is a plugin, and not an MCP server");
  if (source.mcp.transport === "stdio")
    throw refusal('is a server on stdio, which takes its credentials in "env"');
  const system = { ...settings, home, env: process.env };
  let address: ServerAddress;
  try {
    address = serverConnectionOf(name, config, system, 0) as ServerAddress;
  } catch (error) {
    throw new LogosError("bad_config", `Cannot sign in to "${name}": ${messageOf(error)}.`);
  }
  const { signIn } = address;
  if (!signIn) throw refusal('has an "Authorization" header of its own. Remove that to sign in');
  if (!isInteractive(signIn))
    throw refusal(`gets its tokens by "${signIn.grant}", so it needs no login`);
  // A sign-in stays in one home, because two machines could not share a rotating refresh token.
  if (settings.cluster && !source.machine)
    throw refusal('needs a "machine" to be signed in to in a cluster. Pin it, and log in there');
  if (settings.cluster && source.machine !== settings.cluster.machine)
    throw refusal(`runs on the machine "${source.machine}", so run \`logos login ${name}\` there`);
  return { address, signIn, proxies: proxyVariables(system) };
}

function unknownServer(name: string, { plugins }: Settings): LogosError {
  const servers = Object.entries(plugins).flatMap(([each, entry]) => ("mcp" in entry ? each : []));
  const meant = suggestName(name, servers);
  const advice = meant
    ? `Did you mean "${meant}"?`
    : `If it could not be mounted, give its JSON too: logos login ${name} '{"mcp": {"url": "…"}}'`;
  return new LogosError("unknown_plugin", `There is no MCP server "${name}". ${advice}`);
}
