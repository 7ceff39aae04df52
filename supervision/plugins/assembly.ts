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
import { PluginProcesses, type StartupPlugin } from "./plugin-processes.ts";

/** What following an edited config did about one name. */
export type ConfigChange = {
  name: string;
  did: "mounted" | "swapped" | "unmounted";
  error?: string;
};

type Asked = { request?: string; parent?: string; tentative?: true };

/**
 * Mounts, swaps and unmounts. Each change is recorded before it is acted on, so the next supervisor
 * finishes what this one began. Changes to one name take turns, and others go side by side.
 */
export class Assembly {
  readonly #stage: SupervisorContext;
  readonly #record: AssemblyWriter;
  readonly #processes: PluginProcesses;
  readonly #turns = new Map<string, Promise<unknown>>();
  readonly #rolledBack = new WeakSet<ChildHandle>();

  constructor(stage: SupervisorContext, record: AssemblyWriter) {
    this.#stage = stage;
    this.#record = record;
    this.#processes = new PluginProcesses(stage);
    stage.children.changes.listen(() => this.#rollBackFailures());
    record.changes.listen(() => stage.changes.fire());
  }

  /** Takes the config's edits, and says what is to run. */
  async prepareStartup(): Promise<StartupPlugin[]> {
    const record = this.#record;
    await record.applyConfigEdits(this.#stage.plan);
    const mounts = [...record.state.mounts];
    // One that is leaving runs only if another might need to call it while being reversed.
    const several = mounts.filter(([, { leaving }]) => leaving).length > 1;
    return mounts.flatMap(([name, { leaving, tentative }]) => {
      if (leaving && !several) return [];
      const plan = this.#planOf(name);
      const first = leaving ? plan.leaver : plan.serve;
      return { name, plan, child: { ...first, held: !first.foreign }, tentative };
    });
  }

  /** Resolves once each plugin is running or has failed: a broken one stops nothing else. */
  async start(due: StartupPlugin[]): Promise<void> {
    const record = this.#record;
    const names = [...record.state.mounts.keys()];
    const leaving = names.filter((name) => !record.mounted(name));
    await this.#processes.startAll(due);
    await this.#processes.waitForAgreement();
    for (const name of names) {
      const { parent = "" } = record.state.mounts.get(name) ?? {};
      if (leaving.includes(parent)) continue;
      // What goes wrong here is shown in `ps`, and is tried again at the next start.
      this.#inTurn<unknown>(name, () =>
        record.mounted(name) ? this.#confirm(name) : this.#finishLeaving(name, false),
      ).catch(() => {});
    }
    await Promise.all(this.#turns.values());
  }

  /** The one that a plugin is pinned to. */
  machineOf(name: string): string | undefined {
    return this.#record.mounted(name)?.source.machine;
  }

  /** With no `spec`, the config's entry is mounted. */
  mount(
    name: string,
    spec: MountConfig | undefined,
    request: string,
    parent?: string,
  ): Promise<void> {
    return this.#inTurn(name, async () => {
      const record = this.#record;
      const again = record.mounted(name) && record.state.lastRequest.get(name) === request;
      if (!again)
        await this.#add(name, this.#versionOf(name, spec), { request, parent, tentative: true });
      await this.#confirm(name);
      await this.#processes.waitForAgreement();
    });
  }

  /** With no `spec`, the same source is loaded again. */
  swap(name: string, spec: MountConfig | undefined): Promise<void> {
    return this.#inTurn(name, () => {
      const { source, kept } = this.#record.version(name);
      const ownEnv = spec && Object.keys(spec.env).length > 0 && { own: true, env: spec.env };
      const next = spec ? { ...policyOf(source), ...spec.source } : source;
      return this.#replace(name, { source: next, kept: ownEnv || kept });
    });
  }

  /** One that has failed is loaded afresh, since its file may have been put right. */
  restart(name: string): Promise<void> {
    return this.#inTurn(name, async () => {
      const stage = this.#stage;
      if (!this.#record.mounted(name)) throw unknownPlugin(name);
      const child = stage.children.get(name);
      if (child && !child.ended) await stage.restartChild(child);
      else await this.#processes.start(name, this.#planOf(name));
      await this.#processes.waitForAgreement();
    });
  }

  /** Resolves to what `force` gave up on. */
  unmount(name: string, force: boolean, request?: string): Promise<string[]> {
    return this.#inTurn(name, async () => {
      const { state } = this.#record;
      if (!state.mounts.has(name) && request && state.lastRequest.get(name) !== request) {
        throw unknownPlugin(name);
      }
      await this.#record.markLeaving(name, request);
      const left = await this.#finishLeaving(name, force);
      await this.#processes.waitForAgreement();
      return left;
    });
  }

  /** Applies the config's edits while running. One that fails is tried again the next time. */
  async applyConfig(): Promise<ConfigChange[]> {
    const { plan } = this.#stage;
    const { removed, changed } = this.#record.configEdits(plan);
    // Together, so that each waits for those that depend on it.
    const followed = await Promise.all(removed.map((name) => this.#followEdit(name, "unmounted")));
    for (const name of changed) {
      followed.push(
        await this.#followEdit(name, this.#record.mounted(name) ? "swapped" : "mounted"),
      );
    }
    return followed;
  }

  async #followEdit(name: string, did: ConfigChange["did"]): Promise<ConfigChange> {
    const { plan, children, closing } = this.#stage;
    const version = (): PluginVersion => this.#versionOf(name, undefined);
    try {
      if (did === "unmounted") await this.unmount(name, false);
      if (did === "swapped") await this.#inTurn(name, () => this.#replace(name, version()));
      if (did === "mounted") await this.#inTurn(name, () => this.#add(name, version(), {}));
      await this.#record.commit(() => [
        { type: "config", name, digest: plan.configured.get(name)?.digest },
      ]);
      await this.#processes.waitForAgreement();
      const failure = children.get(name)?.failure;
      return { name, did, error: failure && `"${name}" has failed: ${failure.message}` };
    } catch (error) {
      closing.throwIfAborted();
      return { name, did, error: messageOf(error) };
    }
  }

  async #add(name: string, { source, kept }: PluginVersion, asked: Asked): Promise<void> {
    const record = this.#record;
    const { parent } = asked;
    const refuse = (message: string): never => {
      throw new LogosError("bad_usage", message);
    };
    if (record.mounted(name)) refuse(`"${name}" is already mounted. Use \`logos swap ${name}\`.`);
    if (record.state.childrenOf(name).length > 0) refuse(`Finish unmounting "${name}" first.`);
    await this.#processes.retire(name);
    await record.commit(() => {
      if (parent !== undefined && !record.mounted(parent)) throw unknownPlugin(parent);
      if (record.state.mounts.size >= maxPlugins)
        refuse(`${maxPlugins} plugins are already mounted.`);
      return [{ type: "mount", name, source, ...asked }];
    }, [[name, kept]]);
    await this.#processes.start(name, this.#planOf(name));
  }

  /** Keeps a tentative mount or swap if its plugin has started, and otherwise takes it back. */
  async #confirm(name: string): Promise<void> {
    const record = this.#record;
    const { tentative, previous } = record.state.mounts.get(name) ?? {};
    const failure = this.#stage.children.get(name)?.failure;
    if (!tentative) return;
    if (!failure) return record.commit(() => [{ type: "kept", name }]);
    if (previous) {
      await this.#processes.reverseMount(name, this.#planOf(name), "rollback").catch(() => {});
      await record.revertSwap(name);
      return this.#processes.start(name, this.#planOf(name));
    }
    await record.markLeaving(name);
    const stuck = await this.#finishLeaving(name, false).then(
      () => "",
      (error) => `\n${messageOf(error)}`,
    );
    throw new LogosError("mount_failed", `"${name}" was not mounted. ${failure.message}${stuck}`);
  }

  async #replace(name: string, next: PluginVersion): Promise<void> {
    const record = this.#record;
    if (!record.mounted(name)) throw unknownPlugin(name);
    try {
      await this.#processes.replace(name, this.#planOf(name, next), {
        commit: () => record.trySwap(name, next),
        revert: () => record.revertSwap(name),
      });
    } catch (error) {
      this.#stage.closing.throwIfAborted();
      const goesOn = this.#stage.children.get(name)?.failure ? "" : ", and the old version goes on";
      throw new LogosError(
        "mount_failed",
        `"${name}" was not swapped${goesOn}. ${messageOf(error)}`,
      );
    }
    await this.#confirm(name);
    await this.#processes.waitForAgreement();
  }

  async #finishLeaving(name: string, force: boolean): Promise<string[]> {
    const { state } = this.#record;
    const left: string[] = [];
    for (const child of state.childrenOf(name).reverse()) {
      left.push(...(await this.#inTurn(child, () => this.#finishLeaving(child, force))));
    }
    if (!state.mounts.get(name)?.leaving) return left;
    try {
      await this.#processes.unmount(name, () => this.#planOf(name), force ? "force" : "unmount");
    } catch (error) {
      this.#stage.closing.throwIfAborted();
      const why = `"${name}" has stopped, but is not reversed. ${messageOf(error)}`;
      if (!force) throw new LogosError("undo_failed", `${why}\n${unmountAdvice(name)}`);
      left.push(`"${name}": ${messageOf(error)}`);
    }
    await this.#record.commit(() => [{ type: "unmounted", name }]);
    return left;
  }

  /** However a mount came to fail, even by its process's death, what it had done is reversed. */
  #rollBackFailures(): void {
    for (const [name, { leaving, tentative }] of this.#record.state.mounts) {
      const child = this.#stage.children.get(name);
      if (!child?.failure || leaving || tentative || this.#rolledBack.has(child)) continue;
      this.#rolledBack.add(child);
      // What could not be loaded has done nothing, and could not undo it.
      if (child.failure.code === "bad_config") continue;
      this.#inTurn(name, async () => {
        if (this.#stage.children.get(name) !== child) return;
        await this.#processes.reverseMount(name, this.#planOf(name), "rollback");
      }).catch(() => {});
    }
  }

  #versionOf(name: string, spec: MountConfig | undefined): PluginVersion {
    if (spec) return { source: spec.source, kept: { own: true, env: spec.env } };
    const entry = this.#stage.plan.configured.get(name);
    if (entry) return versionFromConfig(entry);
    const advice = "Name it and its file: logos mount NAME FILE";
    const leader = this.#stage.plan.cluster?.settings.machine;
    const config = leader ? `The config of "${leader}", which leads,` : "The config";
    throw new LogosError("bad_usage", `${config} has no plugin "${name}". ${advice}`);
  }

  #planOf(name: string, { source, kept } = this.#record.version(name)): PluginSpecs {
    const { plan } = this.#stage;
    const env = kept.own ? kept.env : (plan.configured.get(name)?.env ?? kept.env);
    return plan.plugin(name, { source, env });
  }

  #inTurn<T>(name: string, work: () => Promise<T>): Promise<T> {
    const turn = (this.#turns.get(name) ?? Promise.resolve()).then(() => {
      this.#stage.closing.throwIfAborted();
      return work();
    });
    const tail: Promise<unknown> = turn
      .catch(() => {})
      .then(() => this.#turns.get(name) === tail && this.#turns.delete(name));
    this.#turns.set(name, tail);
    return turn;
  }
}

export function unmountAdvice(name: string): string {
  return `Put that right and run \`logos unmount ${name}\`, or add --force to leave it as it is.`;
}
