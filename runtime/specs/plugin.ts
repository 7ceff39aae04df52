import { readFileSync } from "node:fs";
import { delimiter, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import type { Reachable } from "../../actors/mcp/link.ts";
import type { UnmountMode } from "../../actors/plugin/mount/unmount-worker.ts";
import { addSecretFiles } from "../../store/home/secret-files.ts";
import { type PluginSource, policyOf, serverStartMs } from "../../store/system/assembly-state.ts";
import type { ChildSpec } from "../../supervision/children/machine.ts";
import { attempt } from "../../supervision/os/attempt.ts";
import { unmountWorkerId } from "../../supervision/plugins/plugin-processes.ts";
import type { MountConfig, PluginSpecs } from "../../supervision/specs.ts";
import { canonicalPath } from "../config/paths.ts";
import { portablePath } from "../config/portable.ts";
import type { Settings } from "../config/schema.ts";
import {
  certificatesIn,
  type Environment,
  environmentOf,
  expandAll,
  expanderFor,
  nodeChildSpec,
  proxyVariables,
  type SystemSettings,
  settingsDigest,
  startTimeoutMs,
} from "./child.ts";
import { envFileOf, ownEnvOf, serverConnectionOf, serverMountConfig } from "./mcp-server.ts";
import { sourcesOf } from "./sources.ts";

/** What a plugin's process loads. `text` is its file as it was when this version was mounted. */
export type PluginCode = { name: string; source: PluginSource; text?: string };

export type PluginTask = PluginCode &
  (
    | { kind: "plugin"; role?: "leaver" | "successor"; server?: Reachable }
    | { kind: "retraction"; id: string; extent: UnmountMode }
  );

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

export function pluginSpecsOf(site: SystemSettings, name: string, spec: MountConfig): PluginSpecs {
  const source = withPaths(spec.source, (path) => resolve(site.folder, path));
  // Read once, so that a restart after a failed swap does not load the file that failed.
  const code: PluginCode = {
    name,
    source,
    text: "path" in source ? textOf(source.path) : undefined,
  };
  const ownEnv = (): Environment => ({
    ...certificatesIn(site.env),
    ...("mcp" in source ? proxyVariables(site) : expandAll(ownEnvOf(spec), site)),
  });
  const { maxRestarts, withinMs, hungMs, memoryMb } = site.supervision;
  const { lazy, idleMs, machine: _, ...own } = policyOf(source);
  const policy = { restart: "permanent" as const, maxRestarts, withinMs, hungMs, memoryMb, ...own };
  const digest = settingsDigest([spec, site.durability]);
  const unmountWorker = (extent: UnmountMode): ChildSpec => {
    const id = unmountWorkerId(name);
    const task: PluginTask = { kind: "retraction", ...code, id, extent };
    return { ...nodeChildSpec(site, id, "plugin", () => task, ownEnv), hungMs: policy.hungMs };
  };
  const lazyDigest = lazy ? digest + sourcesOf(source, site.folder).digest : undefined;
  const common = { unmountWorker, idleMs, lazyDigest };
  if (!("command" in source)) {
    // This notes the server's secrets, which a supervisor that adopts it would otherwise not know.
    if ("mcp" in source) attempt(() => serverConnectionOf(spec, site, policy.hungMs));
    // A lazy server may not start for a long time, and its file is to be hidden from now on.
    if ("mcp" in source) attempt(() => listSecretFiles(site, spec));
    const node = (role: (held: boolean) => "leaver" | "successor" | undefined): ChildSpec => {
      const task = (_: number, held: boolean): PluginTask => {
        // If the list cannot be written, the plugin does not start.
        if ("root" in source || "mcp" in source) listSecretFiles(site, spec);
        const server = "mcp" in source ? serverConnectionOf(spec, site, policy.hungMs) : undefined;
        return { kind: "plugin", ...code, role: role(held), server };
      };
      const patience = "mcp" in source && {
        startTimeoutMs: source.mcp.startTimeoutMs ?? serverStartMs,
        mayBeLate: true,
      };
      return {
        ...nodeChildSpec(site, name, "plugin", task, ownEnv),
        ...policy,
        ...patience,
        digest,
      };
    };
    return {
      ...common,
      serve: node(() => undefined),
      leaver: { ...node(() => "leaver"), digest: undefined },
      successor: { ...node((held) => (held ? "successor" : undefined)), held: true },
    };
  }
  const program = (id: string): ChildSpec => ({
    ...policy,
    id,
    kind: "plugin",
    digest,
    startTimeoutMs,
    foreign: true,
    launch(life) {
      const env = foreignEnv(environmentOf(site, ownEnv()), id, life);
      const fill = expanderFor(site);
      return { command: fill(source.command), args: source.args.map(fill), cwd: site.folder, env };
    },
  });
  const serve = program(name);
  // This starts nothing. It notes the program's secrets, for a supervisor that adopts it.
  attempt(() => serve.launch(0, false));
  return { ...common, serve, leaver: serve, successor: serve, trial: program(`${name}:next`) };
}

/** Lists the config's files of secrets, and this plugin's, for the `files` plugin to hide. */
function listSecretFiles(site: SystemSettings, spec: MountConfig): void {
  const { folder, envFiles = [], disabledEnvFiles = [], plugins, cluster } = site;
  const specs = [spec, ...Object.values(plugins).map((plugin) => mountConfigOf(plugin, folder))];
  const ofServers = [...disabledEnvFiles, ...specs.flatMap((each) => envFileOf(each) ?? [])];
  // A name with a variable that is not set leads to no file.
  const filled = ofServers.flatMap((file) => attempt(() => expanderFor(site)(file)) ?? []);
  const ofCluster = [cluster?.creds, cluster?.tls?.key].flatMap((file) => file ?? []);
  const files = [".env", ...envFiles, ...filled, ...ofCluster].map((file) => resolve(folder, file));
  // The target is listed too, since a link on the way to it could be moved.
  const listed = [...files, ...files.map(canonicalPath)];
  addSecretFiles(site.home, listed);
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
function foreignEnv(given: Environment, name: string, life: number): Environment {
  return {
    PYTHONUNBUFFERED: "1",
    ...given,
    PYTHONPATH: [given.PYTHONPATH, pythonClient].filter(Boolean).join(delimiter),
    LOGOS_NODE: name,
    LOGOS_EPOCH: String(life),
  };
}
