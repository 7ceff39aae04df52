// Mounts, swaps and unmounts plugins, for `ControlService` and for config edits. `Assembly` commits
// each change before `PluginProcesses` acts on it, so the next supervisor can finish what this one
// began. Changes to one plugin run one at a time, and changes to different plugins run
// concurrently.

import { SerialQueue } from "../../protocol/async/serial-queue.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { maxPlugins } from "../../protocol/names.ts";
import { policyOf } from "../../store/system/assembly-state.ts";
import type { ChildHandle } from "../children/handle.ts";
import type { SupervisorContext } from "../context.ts";
import type { MountConfig, PluginSpecs } from "../specs.ts";
import {
  type AssemblyWriter,
  type PluginVersion,
  unknownPlugin,
  versionFromConfig,
} from "./assembly-writer.ts";
import {
  PluginProcesses,
  type PluginProcessesDeps,
  type StartupPlugin,
} from "./plugin-processes.ts";

/** What applying an edited config did to one plugin. */
export type ConfigChange = {
  name: string;
  did: "mounted" | "swapped" | "unmounted";
  error?: string;
};

type MountRequest = { request?: string; parent?: string; tentative?: true };

type AssemblyDeps = PluginProcessesDeps & Pick<SupervisorContext, "restartChild">;

export class Assembly {
  readonly #deps: AssemblyDeps;
  readonly #writer: AssemblyWriter;
  readonly #processes: PluginProcesses;
  /** A queue for each plugin that has changes running or waiting, and how many there are. */
  readonly #queues = new Map<string, { queue: SerialQueue; jobs: number }>();
  readonly #rolledBack = new WeakSet<ChildHandle>();

  constructor(deps: AssemblyDeps, writer: AssemblyWriter) {
    this.#deps = deps;
    this.#writer = writer;
    this.#processes = new PluginProcesses(deps);
    deps.children.changes.listen(() => this.#rollBackFailures());
    writer.changes.listen(() => deps.changes.fire());
  }

  /** Commits the config's edits, and returns the plugins to start. */
  async prepareStartup(): Promise<StartupPlugin[]> {
    const writer = this.#writer;
    await writer.applyConfigEdits(this.#deps.systemSpec);
    const mounts = [...writer.state.mounts];
    // A plugin that is leaving runs only if another that is leaving might call it while being
    // reversed.
    const manyLeaving = mounts.filter(([, { leaving }]) => leaving).length > 1;
    return mounts.flatMap(([name, { leaving, tentative }]) => {
      if (leaving && !manyLeaving) return [];
      const specs = this.#specsOf(name);
      const first = leaving ? specs.leaver : specs.serve;
      return { name, specs, child: { ...first, held: !first.foreign }, tentative };
    });
  }

  /**
   * Resolves once each plugin is running or has failed. A broken plugin does not stop the others.
   */
  async start(plugins: StartupPlugin[]): Promise<void> {
    const writer = this.#writer;
    const names = [...writer.state.mounts.keys()];
    const leaving = names.filter((name) => !writer.mounted(name));
    await this.#processes.startAll(plugins);
    await this.#processes.waitForAgreement();
    for (const name of names) {
      const { parent = "" } = writer.state.mounts.get(name) ?? {};
      if (leaving.includes(parent)) continue;
      // A failure here is shown in `ps`, and the next start tries again.
      this.#serially<unknown>(name, () =>
        writer.mounted(name) ? this.#confirm(name) : this.#finishLeaving(name, false),
      ).catch(() => {});
    }
    await Promise.all([...this.#queues.values()].map(({ queue }) => queue.drained()));
  }

  /** Returns the machine that a plugin is pinned to. */
  machineOf(name: string): string | undefined {
    return this.#writer.mounted(name)?.source.machine;
  }

  /** Mounts `config`, or the config file's entry for `name` if that is undefined. */
  mount(
    name: string,
    config: MountConfig | undefined,
    request: string,
    parent?: string,
  ): Promise<void> {
    return this.#serially(name, async () => {
      const writer = this.#writer;
      const isRetry = writer.mounted(name) && writer.state.lastRequest.get(name) === request;
      if (!isRetry)
        await this.#add(name, this.#versionOf(name, config), { request, parent, tentative: true });
      await this.#confirm(name);
      await this.#processes.waitForAgreement();
    });
  }

  /** Swaps in `config`, or loads the same source again if that is undefined. */
  swap(name: string, config: MountConfig | undefined): Promise<void> {
    return this.#serially(name, () => {
      const { source, savedEnv } = this.#writer.version(name);
      const ownEnv = config && Object.keys(config.env).length > 0 && { own: true, env: config.env };
      const next = config ? { ...policyOf(source), ...config.source } : source;
      return this.#replace(name, { source: next, savedEnv: ownEnv || savedEnv });
    });
  }

  /** Restarts a plugin. A failed one is loaded again, because its file may have been fixed. */
  restart(name: string): Promise<void> {
    return this.#serially(name, async () => {
      const deps = this.#deps;
      if (!this.#writer.mounted(name)) throw unknownPlugin(name);
      const child = deps.children.get(name);
      if (child && !child.ended) await deps.restartChild(child);
      else await this.#processes.start(name, this.#specsOf(name));
      await this.#processes.waitForAgreement();
    });
  }

  /** Unmounts a plugin and its descendants. Returns a message for each that `force` skipped. */
  unmount(name: string, force: boolean, request?: string): Promise<string[]> {
    return this.#serially(name, async () => {
      const { state } = this.#writer;
      if (!state.mounts.has(name) && request && state.lastRequest.get(name) !== request) {
        throw unknownPlugin(name);
      }
      await this.#writer.markLeaving(name, request);
      const left = await this.#finishLeaving(name, force);
      await this.#processes.waitForAgreement();
      return left;
    });
  }

  /** Runs `work` while the plugin cannot be mounted, swapped, restarted or unmounted. */
  whileUnchanged<T>(name: string, work: () => Promise<T>): Promise<T> {
    return this.#serially(name, work);
  }

  /** Applies the config's edits to a running system. The next call retries any that fail. */
  async applyConfig(): Promise<ConfigChange[]> {
    const { systemSpec } = this.#deps;
    const { removed, changed } = this.#writer.configEdits(systemSpec);
    // Unmount these together, so that each can wait for the ones that depend on it.
    const changes = await Promise.all(removed.map((name) => this.#applyEdit(name, "unmounted")));
    for (const name of changed) {
      changes.push(await this.#applyEdit(name, this.#writer.mounted(name) ? "swapped" : "mounted"));
    }
    return changes;
  }

  async #applyEdit(name: string, did: ConfigChange["did"]): Promise<ConfigChange> {
    const { systemSpec, children, closing } = this.#deps;
    const version = (): PluginVersion => this.#versionOf(name, undefined);
    try {
      if (did === "unmounted") await this.unmount(name, false);
      if (did === "swapped") await this.#serially(name, () => this.#replace(name, version()));
      if (did === "mounted") await this.#serially(name, () => this.#add(name, version(), {}));
      await this.#writer.commit(() => [
        { type: "config", name, digest: systemSpec.configured.get(name)?.digest },
      ]);
      await this.#processes.waitForAgreement();
      const failure = children.get(name)?.failure;
      return { name, did, error: failure && `"${name}" has failed: ${failure.message}` };
    } catch (error) {
      closing.throwIfAborted();
      return { name, did, error: messageOf(error) };
    }
  }

  async #add(
    name: string,
    { source, savedEnv }: PluginVersion,
    mountRequest: MountRequest,
  ): Promise<void> {
    const writer = this.#writer;
    const { parent } = mountRequest;
    const refuse = (message: string): never => {
      throw new LogosError("bad_usage", message);
    };
    if (writer.mounted(name)) refuse(`"${name}" is already mounted. Use \`logos swap ${name}\`.`);
    if (writer.state.childrenOf(name).length > 0) refuse(`Finish unmounting "${name}" first.`);
    await this.#processes.retire(name);
    await writer.commit(() => {
      if (parent !== undefined && !writer.mounted(parent)) throw unknownPlugin(parent);
      if (writer.state.mounts.size >= maxPlugins)
        refuse(`${maxPlugins} plugins are already mounted.`);
      return [{ type: "mount", name, source, ...mountRequest }];
    }, [[name, savedEnv]]);
    await this.#processes.start(name, this.#specsOf(name));
  }

  /** Keeps a tentative mount or swap if its plugin has started, and otherwise reverts it. */
  async #confirm(name: string): Promise<void> {
    const writer = this.#writer;
    const { tentative, previous } = writer.state.mounts.get(name) ?? {};
    const failure = this.#deps.children.get(name)?.failure;
    if (!tentative) return;
    if (!failure) return writer.commit(() => [{ type: "kept", name }]);
    if (previous) {
      await this.#processes.reverseMount(name, this.#specsOf(name), "rollback").catch(() => {});
      await writer.revertSwap(name);
      return this.#processes.start(name, this.#specsOf(name));
    }
    await writer.markLeaving(name);
    const stuck = await this.#finishLeaving(name, false).then(
      () => "",
      (error) => `\n${messageOf(error)}`,
    );
    throw new LogosError("mount_failed", `"${name}" was not mounted. ${failure.message}${stuck}`);
  }

  async #replace(name: string, next: PluginVersion): Promise<void> {
    const writer = this.#writer;
    if (!writer.mounted(name)) throw unknownPlugin(name);
    try {
      await this.#processes.replace(name, this.#specsOf(name, next), {
        commit: () => writer.trySwap(name, next),
        revert: () => writer.revertSwap(name),
      });
    } catch (error) {
      this.#deps.closing.throwIfAborted();
      const outcome = this.#deps.children.get(name)?.failure ? "" : ", and the old version goes on";
      throw new LogosError(
        "mount_failed",
        `"${name}" was not swapped${outcome}. ${messageOf(error)}`,
      );
    }
    await this.#confirm(name);
    await this.#processes.waitForAgreement();
  }

  async #finishLeaving(name: string, force: boolean): Promise<string[]> {
    const { state } = this.#writer;
    const left: string[] = [];
    for (const child of state.childrenOf(name).reverse()) {
      left.push(...(await this.#serially(child, () => this.#finishLeaving(child, force))));
    }
    if (!state.mounts.get(name)?.leaving) return left;
    try {
      await this.#processes.unmount(name, () => this.#specsOf(name), force ? "force" : "unmount");
    } catch (error) {
      this.#deps.closing.throwIfAborted();
      const why = `"${name}" has stopped, but is not reversed. ${messageOf(error)}`;
      if (!force) throw new LogosError("undo_failed", `${why}\n${unmountAdvice(name)}`);
      left.push(`"${name}": ${messageOf(error)}`);
    }
    await this.#writer.commit(() => [{ type: "unmounted", name }]);
    return left;
  }

  /**
   * Reverses the effects of each mount that has failed, even if it failed because its process died.
   */
  #rollBackFailures(): void {
    for (const [name, { leaving, tentative }] of this.#writer.state.mounts) {
      const child = this.#deps.children.get(name);
      if (!child?.failure || leaving || tentative || this.#rolledBack.has(child)) continue;
      this.#rolledBack.add(child);
      // A plugin that could not be loaded has done nothing, and could not run its undo anyway.
      if (child.failure.code === "bad_config") continue;
      this.#serially(name, async () => {
        if (this.#deps.children.get(name) !== child) return;
        await this.#processes.reverseMount(name, this.#specsOf(name), "rollback");
      }).catch(() => {});
    }
  }

  #versionOf(name: string, config: MountConfig | undefined): PluginVersion {
    if (config) return { source: config.source, savedEnv: { own: true, env: config.env } };
    const entry = this.#deps.systemSpec.configured.get(name);
    if (entry) return versionFromConfig(entry);
    const advice = "Name it and its file: logos mount NAME FILE";
    const leader = this.#deps.systemSpec.cluster?.settings.machine;
    const where = leader ? `The config of "${leader}", which leads,` : "The config";
    throw new LogosError("bad_usage", `${where} has no plugin "${name}". ${advice}`);
  }

  #specsOf(name: string, { source, savedEnv } = this.#writer.version(name)): PluginSpecs {
    const { systemSpec } = this.#deps;
    const env = savedEnv.own
      ? savedEnv.env
      : (systemSpec.configured.get(name)?.env ?? savedEnv.env);
    return systemSpec.plugin(name, { source, env });
  }

  /** Runs `work` after the changes to this plugin that are already queued. */
  #serially<T>(name: string, work: () => Promise<T>): Promise<T> {
    const entry = this.#queues.get(name) ?? { queue: new SerialQueue(), jobs: 0 };
    this.#queues.set(name, entry);
    entry.jobs += 1;
    return entry.queue.run(async () => {
      try {
        this.#deps.closing.throwIfAborted();
        return await work();
      } finally {
        entry.jobs -= 1;
        if (entry.jobs === 0) this.#queues.delete(name);
      }
    });
  }
}

export function unmountAdvice(name: string): string {
  return `Put that right and run \`logos unmount ${name}\`, or add --force to leave it as it is.`;
}
