import { LogosError, messageOf } from "../protocol/errors.ts";
import { maxPlugins } from "../protocol/names.ts";
import type { AssemblyBody, PluginSource } from "../store/assembly-fold.ts";
import { type AssemblyRecord, envFromConfig, type KeptEnv } from "./assembly-record.ts";
import type { Child } from "./children.ts";
import type { PluginPlan, PluginSpec } from "./plan.ts";
import { PluginProcesses } from "./plugin-processes.ts";
import type { Stage } from "./stage.ts";

type Version = { source: PluginSource; kept: KeptEnv };

/** What following an edited config did about one name. */
export type Followed = { name: string; did: "mounted" | "swapped" | "unmounted"; error?: string };

/**
 * Mounts, swaps and unmounts. Each change is recorded before it is acted on, so the next supervisor
 * finishes what this one began. Changes to one name take turns, and others go side by side.
 */
export class Assembly {
  readonly #stage: Stage;
  readonly #record: AssemblyRecord;
  readonly #processes: PluginProcesses;
  readonly #turns = new Map<string, Promise<unknown>>();
  readonly #rolledBack = new WeakSet<Child>();

  constructor(stage: Stage, record: AssemblyRecord) {
    this.#stage = stage;
    this.#record = record;
    this.#processes = new PluginProcesses(stage);
    stage.children.changes.listen(() => this.#rollBackFailures());
  }

  /** Resolves once each plugin is running or has failed: a broken one stops nothing else. */
  async start(): Promise<void> {
    const record = this.#record;
    await this.#recordEdits();
    const names = [...record.fold.mounts.keys()];
    const staying = names.filter((name) => record.mounted(name));
    await Promise.all(staying.map((name) => this.#processes.start(name, this.#planOf(name))));
    await this.#processes.agreed();
    for (const name of names.filter((name) => !record.mounted(name)).reverse()) {
      // One that cannot be reversed is shown as failed, and is tried again at the next start.
      await this.#inTurn(name, () => this.#finishLeaving(name, false)).catch(() => {});
    }
    await Promise.all(this.#turns.values());
  }

  /** With no `spec`, the config's entry is mounted. */
  mount(
    name: string,
    spec: PluginSpec | undefined,
    request: string,
    parent?: string,
  ): Promise<void> {
    return this.#inTurn(name, async () => {
      const record = this.#record;
      const again = record.mounted(name) && record.fold.lastRequest.get(name) === request;
      if (!again) await this.#add(name, this.#versionOf(name, spec), { request, parent });
      await this.#processes.agreed();
      const failure = this.#stage.children.get(name)?.failure;
      if (!failure) return;
      await this.#commit(() => record.leaving(name));
      const stuck = await this.#finishLeaving(name, false).then(
        () => "",
        (error) => `\n${messageOf(error)}`,
      );
      throw new LogosError("mount_failed", `"${name}" was not mounted. ${failure.message}${stuck}`);
    });
  }

  /** With no `spec`, the same source is loaded again. */
  swap(name: string, spec: PluginSpec | undefined): Promise<void> {
    return this.#inTurn(name, () => {
      const { source, kept } = this.#current(name);
      const ownEnv = spec && Object.keys(spec.env).length > 0 && { own: true, env: spec.env };
      return this.#replace(name, { source: spec?.source ?? source, kept: ownEnv || kept });
    });
  }

  /** Resolves to what `force` gave up on. */
  unmount(name: string, force: boolean, request?: string): Promise<string[]> {
    return this.#inTurn(name, async () => {
      const { fold } = this.#record;
      if (!fold.mounts.has(name) && request && fold.lastRequest.get(name) !== request) {
        throw this.#unknown(name);
      }
      await this.#commit(() => this.#record.leaving(name, request));
      const left = await this.#finishLeaving(name, force);
      await this.#processes.agreed();
      return left;
    });
  }

  /** Applies the config's edits while running. One that fails is tried again the next time. */
  async follow(): Promise<Followed[]> {
    const followed: Followed[] = [];
    const { plan } = this.#stage;
    for (const name of this.#record.edited(plan)) {
      const entry = plan.configured.get(name);
      const did = entry ? (this.#record.mounted(name) ? "swapped" : "mounted") : "unmounted";
      try {
        if (did === "unmounted") await this.unmount(name, false);
        else {
          const version = this.#versionOf(name, undefined);
          await this.#inTurn(name, () =>
            did === "swapped" ? this.#replace(name, version) : this.#add(name, version, {}),
          );
        }
        await this.#commit(() => [{ type: "config", name, digest: entry?.digest }]);
        await this.#processes.agreed();
        const failure = this.#stage.children.get(name)?.failure;
        followed.push({ name, did, error: failure && `"${name}" has failed: ${failure.message}` });
      } catch (error) {
        this.#stage.closing.throwIfAborted();
        followed.push({ name, did, error: messageOf(error) });
      }
    }
    return followed;
  }

  /** Applies the config's edits before anything runs. */
  #recordEdits(): Promise<void> {
    const record = this.#record;
    const { plan } = this.#stage;
    const edited = record.edited(plan);
    const gone = edited
      .filter((name) => !plan.configured.has(name))
      .flatMap((name) => record.leaving(name));
    const bodies = edited.flatMap((name): AssemblyBody[] => {
      const { source, digest } = plan.configured.get(name) ?? {};
      const stays =
        record.mounted(name) && !gone.some((body) => "name" in body && body.name === name);
      const change: AssemblyBody[] = source
        ? [{ type: stays ? "swap" : "mount", name, source }]
        : [];
      return [...change, { type: "config", name, digest }];
    });
    const envs = [...plan.configured].filter(([name]) => edited.includes(name));
    return record.commit(
      () => [...gone, ...bodies],
      envs.map(([name, spec]) => [name, envFromConfig(spec)]),
    );
  }

  async #add(
    name: string,
    { source, kept }: Version,
    asked: { request?: string; parent?: string },
  ): Promise<void> {
    const record = this.#record;
    const { parent } = asked;
    const refuse = (message: string): never => {
      throw new LogosError("bad_usage", message);
    };
    if (record.mounted(name)) refuse(`"${name}" is already mounted. Use \`logos swap ${name}\`.`);
    if (record.fold.childrenOf(name).length > 0) refuse(`Finish unmounting "${name}" first.`);
    await this.#processes.retire(name);
    await this.#commit(() => {
      if (parent !== undefined && !record.mounted(parent)) throw this.#unknown(parent);
      if (record.fold.mounts.size >= maxPlugins)
        refuse(`${maxPlugins} plugins are already mounted.`);
      return [{ type: "mount", name, source, ...asked }];
    }, [[name, kept]]);
    await this.#processes.start(name, this.#planOf(name));
  }

  async #replace(name: string, next: Version): Promise<void> {
    const before = this.#current(name);
    const recording =
      ({ source, kept }: Version) =>
      (): Promise<void> =>
        this.#commit(() => [{ type: "swap", name, source }], [[name, kept]]);
    try {
      await this.#processes.replace(name, this.#planOf(name, next), {
        commit: recording(next),
        revert: recording(before),
      });
    } catch (error) {
      this.#stage.closing.throwIfAborted();
      const goesOn = this.#stage.children.get(name)?.failure ? "" : ", and the old version goes on";
      throw new LogosError(
        "mount_failed",
        `"${name}" was not swapped${goesOn}. ${messageOf(error)}`,
      );
    }
    await this.#processes.agreed();
  }

  async #finishLeaving(name: string, force: boolean): Promise<string[]> {
    const { fold } = this.#record;
    const left: string[] = [];
    for (const child of fold.childrenOf(name).reverse()) {
      left.push(...(await this.#inTurn(child, () => this.#finishLeaving(child, force))));
    }
    if (!fold.mounts.get(name)?.leaving) return left;
    const failed = this.#stage.children.get(name)?.failure;
    const running = await this.#processes.retire(name);
    try {
      const plan = (!failed && running) || this.#planOf(name);
      await this.#processes.retract(name, plan, force ? "force" : "unmount");
    } catch (error) {
      this.#stage.closing.throwIfAborted();
      if (!force)
        throw new LogosError(
          "undo_failed",
          `"${name}" has stopped, but is not reversed. ${messageOf(error)}\n${unmountAdvice(name)}`,
        );
      left.push(`"${name}": ${messageOf(error)}`);
    }
    await this.#commit(() => [{ type: "unmounted", name }]);
    return left;
  }

  /** However a mount came to fail, even by its process's death, what it had done is reversed. */
  #rollBackFailures(): void {
    for (const name of this.#record.fold.mounts.keys()) {
      const child = this.#stage.children.get(name);
      // What could not be loaded has done nothing, and could not undo it.
      if (!child?.failure || child.failure.code === "bad_config" || this.#rolledBack.has(child))
        continue;
      this.#rolledBack.add(child);
      this.#inTurn(name, async () => {
        if (this.#stage.children.get(name) !== child) return;
        await this.#processes.retract(name, this.#planOf(name), "rollback");
      }).catch(() => {});
    }
  }

  #versionOf(name: string, spec: PluginSpec | undefined): Version {
    if (spec) return { source: spec.source, kept: { own: true, env: spec.env } };
    const entry = this.#stage.plan.configured.get(name);
    if (entry) return { source: entry.source, kept: envFromConfig(entry) };
    throw new LogosError("bad_usage", `The config has no plugin "${name}", so say what to mount.`);
  }

  #current(name: string, mount = this.#record.mounted(name)): Version {
    if (!mount) throw this.#unknown(name);
    return { source: mount.source, kept: this.#record.keptEnv(name) };
  }

  #planOf(
    name: string,
    { source, kept } = this.#current(name, this.#record.fold.mounts.get(name)),
  ): PluginPlan {
    const { plan } = this.#stage;
    return plan.plugin(name, { source, env: this.#record.envOf(name, plan, kept) });
  }

  async #commit(...change: Parameters<AssemblyRecord["commit"]>): Promise<void> {
    this.#stage.closing.throwIfAborted();
    await this.#record.commit(...change);
    this.#stage.changes.fire();
  }

  #inTurn<T>(name: string, work: () => Promise<T>): Promise<T> {
    const turn = (this.#turns.get(name) ?? Promise.resolve()).then(work);
    const tail: Promise<unknown> = turn
      .catch(() => {})
      .then(() => this.#turns.get(name) === tail && this.#turns.delete(name));
    this.#turns.set(name, tail);
    return turn;
  }

  #unknown(name: string): LogosError {
    const shown = JSON.stringify(String(name).slice(0, 80));
    return new LogosError(
      "unknown_plugin",
      `No plugin ${shown} is mounted. \`logos ps\` lists them.`,
    );
  }
}

export function unmountAdvice(name: string): string {
  return `Put that right and run \`logos unmount ${name}\`, or add --force to leave it as it is.`;
}
