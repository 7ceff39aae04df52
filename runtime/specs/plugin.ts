// Builds the child specs for one version of a plugin: a Node module, a built-in plugin, an MCP
// server or a program in another language. The supervisor calls `pluginSpecsOf`, through
// `SystemSpec.plugin`, at each mount and swap.
import { readFileSync } from "node:fs";
import { delimiter, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import type { UnmountMode } from "../../actors/plugin/mount/unmounter.ts";
import { addSecretFiles } from "../../store/home/secret-files.ts";
import { type PluginSource, policyOf, serverStartMs } from "../../store/system/assembly-state.ts";
import type { ChildSpec } from "../../supervision/children/child-spec.ts";
import { attempt } from "../../supervision/os/attempt.ts";
import { unmounterId } from "../../supervision/plugins/plugin-processes.ts";
import type { MountConfig, PluginSpecs } from "../../supervision/specs.ts";
import { canonicalPath, portablePath } from "../config/paths.ts";
import type { Settings } from "../config/schema.ts";
import { nodeChildSpec, settingsDigest, startTimeoutMs } from "./child.ts";
import {
  certificatesIn,
  type Environment,
  environmentOf,
  expandAll,
  expanderFor,
  proxyVariables,
  type SystemSettings,
} from "./environment.ts";
import { ownEnvOf, secretPathsOf, serverConnectionOf, serverMountConfig } from "./mcp-server.ts";
import { hooksNamedIn, sourcesOf } from "./sources.ts";
import type { PluginCode, PluginTask } from "./task-spec.ts";

const pythonClient = fileURLToPath(new URL("../../../protocol/clients/python", import.meta.url));

export function mountConfigOf(plugin: Settings["plugins"][string], folder: string): MountConfig {
  if ("mcp" in plugin) return serverMountConfig(plugin);
  const { env, ...source } = plugin;
  return { source: withPaths(source, (path) => portablePath(path, folder)), env };
}

function withPaths(source: PluginSource, change: (path: string) => string): PluginSource {
  if ("path" in source) return { ...source, path: change(source.path) };
  return "root" in source ? { ...source, root: change(source.root) } : source;
}

export function pluginSpecsOf(
  system: SystemSettings,
  name: string,
  config: MountConfig,
): PluginSpecs {
  const source = withPaths(config.source, (path) => resolve(system.folder, path));
  const isSkills = "builtin" in source && source.builtin === "skills";
  const limits = isSkills ? { resultChars: system.limits.resultChars } : {};
  // Read the file once, so that a restart after a failed swap does not load the file that failed.
  const code: PluginCode = {
    name,
    source,
    text: "path" in source ? textOf(source.path) : undefined,
    ...limits,
  };
  const ownEnv = (): Environment => ({
    ...certificatesIn(system.env),
    ...("mcp" in source ? proxyVariables(system) : expandAll(ownEnvOf(config), system)),
  });
  const { maxRestarts, withinMs, hungMs, memoryMb } = system.supervision;
  const { lazy, idleMs, machine: _, ...own } = policyOf(source);
  const policy = { restart: "permanent" as const, maxRestarts, withinMs, hungMs, memoryMb, ...own };
  const digest = settingsDigest([config, system.durability, ...Object.values(limits)]);
  const unmounter = (mode: UnmountMode): ChildSpec => {
    const id = unmounterId(name);
    const task: PluginTask = { kind: "retraction", ...code, id, extent: mode };
    return { ...nodeChildSpec(system, id, "plugin", () => task, ownEnv), hungMs: policy.hungMs };
  };
  const lazyDigest = lazy ? digest + sourcesOf(source, system.folder).digest : undefined;
  const common = { unmounter, idleMs, lazyDigest };
  if (!("command" in source)) {
    // This call registers the server's secrets, which a supervisor that adopts it would otherwise
    // not know.
    if ("mcp" in source) attempt(() => serverConnectionOf(name, config, system, policy.hungMs));
    // A lazy server may not start for a long time, but its `envFile` must be hidden from now on.
    if ("mcp" in source) attempt(() => listSecretFiles(system, config));
    const node = (role: (standby: boolean) => "leaver" | "successor" | undefined): ChildSpec => {
      const task = (_: number, standby: boolean): PluginTask => {
        // If the list cannot be written, this throws, and the plugin does not start.
        if ("root" in source || "mcp" in source) listSecretFiles(system, config);
        const server =
          "mcp" in source ? serverConnectionOf(name, config, system, policy.hungMs) : undefined;
        return { kind: "plugin", ...code, role: role(standby), server };
      };
      const slowStart = "mcp" in source && {
        startTimeoutMs: source.mcp.startTimeoutMs ?? serverStartMs,
        mayBeLate: true,
      };
      return {
        ...nodeChildSpec(system, name, "plugin", task, ownEnv),
        ...policy,
        ...slowStart,
        digest,
        namedHooks: () => hooksNamedIn(source, system.folder),
      };
    };
    return {
      ...common,
      serve: node(() => undefined),
      leaver: { ...node(() => "leaver"), digest: undefined },
      successor: { ...node((standby) => (standby ? "successor" : undefined)), held: true },
    };
  }
  const program = (id: string): ChildSpec => ({
    ...policy,
    id,
    kind: "plugin",
    digest,
    startTimeoutMs,
    foreign: true,
    launch(incarnation) {
      const env = foreignEnv(environmentOf(system, ownEnv()), id, incarnation);
      const fill = expanderFor(system);
      return {
        command: fill(source.command),
        args: source.args.map(fill),
        cwd: system.folder,
        env,
      };
    },
  });
  const serve = program(name);
  // `launch` starts nothing. This call registers the program's secrets, for a supervisor that
  // adopts it.
  attempt(() => serve.launch(0, false));
  return { ...common, serve, leaver: serve, successor: serve, trial: program(`${name}:next`) };
}

/** Records the config's and this plugin's files of secrets, for the `files` plugin to hide. */
function listSecretFiles(system: SystemSettings, config: MountConfig): void {
  const { folder, envFiles = [], disabledEnvFiles = [], plugins, cluster } = system;
  const specs = [config, ...Object.values(plugins).map((plugin) => mountConfigOf(plugin, folder))];
  const ofServers = [...disabledEnvFiles, ...specs.flatMap((each) => secretPathsOf(each))];
  // Skip a name that refers to an unset variable, because it leads to no file.
  const filled = ofServers.flatMap((file) => attempt(() => expanderFor(system)(file)) ?? []);
  const ofCluster = [cluster?.creds, cluster?.tls?.key].flatMap((file) => file ?? []);
  const files = [".env", ...envFiles, ...filled, ...ofCluster].map((file) => resolve(folder, file));
  // List each real path too, because a symlink on the way to it could be moved.
  const listed = [...files, ...files.map(canonicalPath)];
  addSecretFiles(system.home, listed);
}

function textOf(file: string): string | undefined {
  try {
    return readFileSync(file, "utf8");
  } catch {
    // The child tries to read the file too, and reports the error.
    return undefined;
  }
}

/** Returns a non-Node program's environment. Python finds its client with nothing installed. */
function foreignEnv(given: Environment, name: string, incarnation: number): Environment {
  return {
    PYTHONUNBUFFERED: "1",
    ...given,
    PYTHONPATH: [given.PYTHONPATH, pythonClient].filter(Boolean).join(delimiter),
    LOGOS_NODE: name,
    LOGOS_EPOCH: String(incarnation),
  };
}
