// Starts, replaces and stops the processes of plugins, for `Assembly`. This is where a swap hands
// over from one version to the next, and where an unmount waits for dependents. `PluginProcesses`
// commits nothing itself.
import { isDeepStrictEqual } from "node:util";
import type { UnmountMode } from "../../actors/plugin/mount/unmounter.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { ExpectedNode } from "../../protocol/messages.ts";
import { systemNodes } from "../../protocol/names.ts";
import { dependentsOf } from "../../protocol/routing/needs.ts";
import type { ChildSpec } from "../children/child-spec.ts";
import type { ChildHandle } from "../children/handle.ts";
import {
  minGraceMs,
  type StartupOrderDeps,
  startServing,
  startServingInOrder,
} from "../children/startup-order.ts";
import type { SupervisorContext } from "../context.ts";
import type { PluginSpecs } from "../specs.ts";
import { IdleManager, type IdleManagerDeps } from "./idle-manager.ts";

/**
 * A swap calls `commit` before it stops the old version, and `revert` if it has to go back to it.
 */
type SwapCommits = { commit(): Promise<void>; revert(): Promise<void> };

/**
 * A plugin to run at startup. The orphan of a `tentative` plugin is not adopted: it may be the old
 * version, or a new one that has registered and is about to fail.
 */
export type StartupPlugin = {
  name: string;
  specs: PluginSpecs;
  child: ChildSpec;
  tentative?: true;
};

export type PluginProcessesDeps = IdleManagerDeps &
  StartupOrderDeps &
  Pick<
    SupervisorContext,
    | "bus"
    | "closing"
    | "startChild"
    | "stopAndFreeId"
    | "systemSpec"
    | "transcript"
    | "untilOrTimeout"
  >;

export class PluginProcesses {
  readonly #deps: PluginProcessesDeps;
  readonly #idleManager: IdleManager;
  /** The specs of the version that each plugin is running. */
  readonly #specs = new Map<string, PluginSpecs>();
  /** The offers and needs of the plugins being unmounted, whose `undo` may still call others. */
  readonly #unmounting = new Map<string, ExpectedNode>();

  constructor(deps: PluginProcessesDeps) {
    this.#deps = deps;
    this.#idleManager = new IdleManager(deps, this.#specs);
  }

  /** Starts the plugins at startup. Resolves once each is running, is dormant or has failed. */
  async startAll(plugins: StartupPlugin[]): Promise<void> {
    const deps = this.#deps;
    const children = plugins.map(({ name, specs, child }) => {
      this.#specs.set(name, specs);
      return deps.startChild(child, { dormantOffer: this.#idleManager.cachedOffer(name, specs) });
    });
    await startServingInOrder(deps, children);
  }

  /** Resolves once the plugin is running or has failed. */
  async start(name: string, specs: PluginSpecs): Promise<void> {
    const deps = this.#deps;
    const inherited = deps.children.get(name)?.offer;
    this.#specs.set(name, specs);
    await deps.children.remove(unmounterId(name));
    const standby = !specs.serve.foreign;
    await startServing(
      deps,
      await deps.waitForStart(deps.startChild({ ...specs.serve, held: standby }, { inherited })),
    );
  }

  /** Swaps in a new version, and goes back to the old one if the new one fails to start. */
  async replace(name: string, specs: PluginSpecs, commits: SwapCommits): Promise<void> {
    const deps = this.#deps;
    const key = `${name}:next`;
    const [old, oldSpecs] = [deps.children.get(name), this.#specs.get(name)];
    let committed = false;
    try {
      const first = assertStarted(
        await deps.waitForStart(deps.startChild(specs.trial ?? specs.successor, { key })),
      );
      if (specs.trial) await deps.children.remove(key);
      // The old version still takes new calls during this wait, so one long call does not block the
      // rest.
      await deps.waitForCalls([name], deps.longestCallMs());
      await commits.commit();
      committed = true;
      await deps.stopAndFreeId(name, deps.longestCallMs());
      const next = specs.trial ? deps.startChild(specs.successor, { key }) : first.takeOver();
      assertStarted(await deps.waitForStart(next));
      this.#specs.set(name, specs);
      deps.children.rename(key, name);
    } catch (error) {
      deps.closing.throwIfAborted();
      await deps.children.remove(key);
      if (!committed || !oldSpecs) throw error;
      await this.reverseMount(name, specs, "rollback").catch(() => {});
      await commits.revert();
      await deps.stopAndFreeId(name, minGraceMs);
      await deps.waitForStart(deps.startChild(oldSpecs.serve, { inherited: old?.offer }));
      throw error;
    }
  }

  /** Stops a plugin and reverses its mount. `fresh` is used if no working version is running. */
  async unmount(name: string, fresh: () => PluginSpecs, mode: UnmountMode): Promise<void> {
    const child = this.#deps.children.get(name);
    const { provides = [], needs } = child?.offer ?? {};
    const specs = (!child?.failure && this.#specs.get(name)) || fresh();
    this.#unmounting.set(name, { id: name, provides, needs });
    try {
      await this.retire(name);
      await this.reverseMount(name, specs, mode);
    } finally {
      this.#unmounting.delete(name);
      this.#deps.changes.fire();
    }
  }

  /** Stops a leaving plugin once its dependents no longer use it, and its own calls have ended. */
  async retire(name: string): Promise<void> {
    const deps = this.#deps;
    const deadline = performance.now() + deps.systemSpec.drainMs;
    const leftMs = (): number => Math.max(minGraceMs, Math.ceil(deadline - performance.now()));
    if (deps.children.get(name)?.ended === false) {
      await deps.until(() => this.#isPublishedAsLeaving(name));
      await deps.waitForCalls(dependentsOf(name, deps.caller.catalog.offers()), leftMs());
      await deps.untilOrTimeout(leftMs(), () => !this.#isNeededForUndo(name));
      await deps.stopAndFreeId(name, leftMs());
    }
    this.#specs.delete(name);
    await deps.children.remove(name);
  }

  /**
   * Runs the unmounter. Throws if an effect could not be reversed, and the unmounter then stays
   * in `ps` as failed.
   */
  async reverseMount(name: string, specs: PluginSpecs, mode: UnmountMode): Promise<void> {
    const deps = this.#deps;
    this.#idleManager.dropCachedOffer(name);
    await deps.children.remove(unmounterId(name));
    if (!(await deps.transcript.has({ kind: "plugin", name }))) return;
    const { failure } = await deps.waitForStart(deps.startChild(specs.unmounter(mode)));
    if (!failure || mode === "force") await deps.children.remove(unmounterId(name));
    if (failure) throw new LogosError("undo_failed", failure.message);
  }

  /** Resolves once the table has the supervisor's latest row, and each plugin has acted on it. */
  async waitForAgreement(): Promise<void> {
    const deps = this.#deps;
    const agrees = ({ running, context: { spec, report, orphan } }: ChildHandle): boolean => {
      // An orphan follows the previous supervisor's row until this one has published its own.
      if (!running || spec.foreign || (orphan && !this.#expects)) return true;
      const { waitingFor } = deps.caller.catalog.needs.statusOf(spec.id);
      return report?.ready === true && isDeepStrictEqual(report.waitingFor, waitingFor);
    };
    const all = (): boolean => deps.isRegistered() && deps.children.of("plugin").every(agrees);
    // A frozen plugin will catch up when it can. The change has been made either way.
    await deps.untilOrTimeout(deps.systemSpec.drainMs, all);
  }

  /** The plugins that the supervisor's row lists. Undefined during startup. */
  get #expects(): ExpectedNode[] | undefined {
    return this.#deps.bus.table.node(systemNodes.supervisor)?.expects;
  }

  #isPublishedAsLeaving(name: string): boolean {
    return this.#expects?.some(({ id, leaving }) => id === name && leaving) ?? true;
  }

  /**
   * Returns whether another plugin being unmounted needs this one. Plugins in a cycle do not wait
   * for each other.
   */
  #isNeededForUndo(name: string): boolean {
    const nodes = [...this.#unmounting.values()];
    return dependentsOf(name, nodes).some((id) => !dependentsOf(id, nodes).includes(name));
  }
}

export function unmounterId(name: string): string {
  return `${name}:unmount`;
}

function assertStarted(child: ChildHandle): ChildHandle {
  if (!child.ended) return child;
  throw new LogosError("mount_failed", child.failure?.message ?? "It was stopped.");
}
