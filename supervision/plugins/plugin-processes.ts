import { isDeepStrictEqual } from "node:util";
import type { UnmountMode } from "../../actors/plugin/mount/unmount-worker.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { ExpectedNode } from "../../protocol/messages.ts";
import { systemNodes } from "../../protocol/names.ts";
import { dependentsOf } from "../../protocol/routing/needs.ts";
import type { ChildHandle } from "../children/handle.ts";
import type { ChildSpec } from "../children/machine.ts";
import { minGraceMs, startServing, startServingInOrder } from "../children/startup-order.ts";
import type { SupervisorContext } from "../context.ts";
import type { PluginSpecs } from "../specs.ts";
import { IdleManager } from "./idle-manager.ts";

/** What a swap writes down before it touches the old version, and if it has to go back to it. */
type SwapRecord = { commit(): Promise<void>; revert(): Promise<void> };

/**
 * A plugin that is to run from the start. If it is `tentative`, a survivor may be its old version,
 * or one that is in the table and has yet to fail.
 */
export type StartupPlugin = { name: string; plan: PluginSpecs; child: ChildSpec; tentative?: true };

/** Starts, replaces and ends the processes of plugins. It records nothing itself. */
export class PluginProcesses {
  readonly #stage: SupervisorContext;
  readonly #dormancy: IdleManager;
  /** Of the version that each name is running. */
  readonly #plans = new Map<string, PluginSpecs>();
  /** What each plugin that is being withdrawn offered and needed. Its `undo`s may still call. */
  readonly #withdrawing = new Map<string, ExpectedNode>();

  constructor(stage: SupervisorContext) {
    this.#stage = stage;
    this.#dormancy = new IdleManager(stage, this.#plans);
  }

  /** At the start of the system. Resolves once each is running, is dormant or has failed. */
  async startAll(due: StartupPlugin[]): Promise<void> {
    const stage = this.#stage;
    const children = due.map(({ name, plan, child }) => {
      this.#plans.set(name, plan);
      return stage.startChild(child, { dormantOffer: this.#dormancy.cachedOffer(name, plan) });
    });
    await startServingInOrder(stage, children);
  }

  /** Resolves once it is running or has failed. */
  async start(name: string, plan: PluginSpecs): Promise<void> {
    const stage = this.#stage;
    const inherited = stage.children.get(name)?.offer;
    this.#plans.set(name, plan);
    await stage.children.remove(unmountWorkerId(name));
    const held = !plan.serve.foreign;
    await startServing(
      stage,
      await stage.waitForStart(stage.startChild({ ...plan.serve, held }, { inherited })),
    );
  }

  async replace(name: string, plan: PluginSpecs, record: SwapRecord): Promise<void> {
    const stage = this.#stage;
    const key = `${name}:next`;
    const [old, oldPlan] = [stage.children.get(name), this.#plans.get(name)];
    let committed = false;
    try {
      const first = expectSound(
        await stage.waitForStart(stage.startChild(plan.trial ?? plan.successor, { key })),
      );
      if (plan.trial) await stage.children.remove(key);
      // New calls are still served meanwhile, so one long call does not hold them all up.
      await stage.waitForCalls([name], stage.longestCallMs());
      await record.commit();
      committed = true;
      await stage.stopAndFreeId(name, stage.longestCallMs());
      const next = plan.trial ? stage.startChild(plan.successor, { key }) : first.takeOver();
      expectSound(await stage.waitForStart(next));
      this.#plans.set(name, plan);
      stage.children.rename(key, name);
    } catch (error) {
      stage.closing.throwIfAborted();
      await stage.children.remove(key);
      if (!committed || !oldPlan) throw error;
      await this.reverseMount(name, plan, "rollback").catch(() => {});
      await record.revert();
      await stage.stopAndFreeId(name, minGraceMs);
      await stage.waitForStart(stage.startChild(oldPlan.serve, { inherited: old?.offer }));
      throw error;
    }
  }

  /** Retires a plugin and reverses its mount. `fresh` is for one that has no sound version running. */
  async unmount(name: string, fresh: () => PluginSpecs, extent: UnmountMode): Promise<void> {
    const child = this.#stage.children.get(name);
    const { provides = [], needs } = child?.offer ?? {};
    const plan = (!child?.failure && this.#plans.get(name)) || fresh();
    this.#withdrawing.set(name, { id: name, provides, needs });
    try {
      await this.retire(name);
      await this.reverseMount(name, plan, extent);
    } finally {
      this.#withdrawing.delete(name);
      this.#stage.changes.fire();
    }
  }

  /** Ends a plugin that is leaving, once its dependents and its calls have let it go. */
  async retire(name: string): Promise<void> {
    const stage = this.#stage;
    const deadline = performance.now() + stage.plan.drainMs;
    const leftMs = (): number => Math.max(minGraceMs, Math.ceil(deadline - performance.now()));
    if (stage.children.get(name)?.ended === false) {
      await stage.until(() => this.#knownToLeave(name));
      await stage.waitForCalls(dependentsOf(name, stage.caller.catalog.offers()), leftMs());
      await stage.untilOrTimeout(leftMs(), () => !this.#neededForUndo(name));
      await stage.stopAndFreeId(name, leftMs());
    }
    this.#plans.delete(name);
    await stage.children.remove(name);
  }

  /** Throws if something could not be reversed. Its process then stays in `ps`, as failed. */
  async reverseMount(name: string, plan: PluginSpecs, extent: UnmountMode): Promise<void> {
    const stage = this.#stage;
    this.#dormancy.dropCachedOffer(name);
    await stage.children.remove(unmountWorkerId(name));
    if (!(await stage.transcript.has({ kind: "plugin", name }))) return;
    const { failure } = await stage.waitForStart(stage.startChild(plan.unmountWorker(extent)));
    if (!failure || extent === "force") await stage.children.remove(unmountWorkerId(name));
    if (failure) throw new LogosError("undo_failed", failure.message);
  }

  /** Resolves once the table has all that the supervisor knows, and each plugin has acted on it. */
  async waitForAgreement(): Promise<void> {
    const stage = this.#stage;
    const agrees = ({ running, context: { spec, report, orphan } }: ChildHandle): boolean => {
      // A survivor goes by the last supervisor's word until this one has given its own.
      if (!running || spec.foreign || (orphan && !this.#expects)) return true;
      const { waitingFor } = stage.caller.catalog.needs.statusOf(spec.id);
      return report?.ready === true && isDeepStrictEqual(report.waitingFor, waitingFor);
    };
    const all = (): boolean => stage.announced() && stage.children.of("plugin").every(agrees);
    // A frozen plugin will catch up when it can. The change has been made in any case.
    await stage.untilOrTimeout(stage.plan.drainMs, all);
  }

  /** While the system is starting, nothing has been announced. */
  get #expects(): ExpectedNode[] | undefined {
    return this.#stage.bus.table.node(systemNodes.supervisor)?.expects;
  }

  #knownToLeave(name: string): boolean {
    return this.#expects?.some(({ id, leaving }) => id === name && leaving) ?? true;
  }

  /** Those that need each other do not wait for each other. */
  #neededForUndo(name: string): boolean {
    const nodes = [...this.#withdrawing.values()];
    return dependentsOf(name, nodes).some((id) => !dependentsOf(id, nodes).includes(name));
  }
}

export function unmountWorkerId(name: string): string {
  return `${name}:unmount`;
}

function expectSound(child: ChildHandle): ChildHandle {
  if (!child.ended) return child;
  throw new LogosError("mount_failed", child.failure?.message ?? "It was stopped.");
}
