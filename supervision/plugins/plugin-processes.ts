import { isDeepStrictEqual } from "node:util";
import type { Extent } from "../../actors/plugin/mount/unmount-worker.ts";
import { LogosError } from "../../protocol/errors.ts";
import type { ExpectedNode } from "../../protocol/messages.ts";
import { systemNodes } from "../../protocol/names.ts";
import { dependentsOf } from "../../protocol/routing/needs.ts";
import type { Child } from "../children/handle.ts";
import type { ChildPlan } from "../children/machine.ts";
import { lastGraceMs, release, releaseInOrder } from "../children/startup-order.ts";
import type { Stage } from "../context.ts";
import type { PluginPlan } from "../specs.ts";
import { Dormancy } from "./idle-manager.ts";

/** What a swap writes down before it touches the old version, and if it has to go back to it. */
type SwapRecord = { commit(): Promise<void>; revert(): Promise<void> };

/**
 * A plugin that is to run from the start. If it is `tentative`, a survivor may be its old version,
 * or one that is in the table and has yet to fail.
 */
export type Due = { name: string; plan: PluginPlan; child: ChildPlan; tentative?: true };

/** Starts, replaces and ends the processes of plugins. It records nothing itself. */
export class PluginProcesses {
  readonly #stage: Stage;
  readonly #dormancy: Dormancy;
  /** Of the version that each name is running. */
  readonly #plans = new Map<string, PluginPlan>();
  /** What each plugin that is being withdrawn offered and needed. Its `undo`s may still call. */
  readonly #withdrawing = new Map<string, ExpectedNode>();

  constructor(stage: Stage) {
    this.#stage = stage;
    this.#dormancy = new Dormancy(stage, this.#plans);
  }

  /** At the start of the system. Resolves once each is running, is dormant or has failed. */
  async startAll(due: Due[]): Promise<void> {
    const stage = this.#stage;
    const children = due.map(({ name, plan, child }) => {
      this.#plans.set(name, plan);
      return stage.start(child, { asleep: this.#dormancy.recall(name, plan) });
    });
    await releaseInOrder(stage, children);
  }

  /** Resolves once it is running or has failed. */
  async start(name: string, plan: PluginPlan): Promise<void> {
    const stage = this.#stage;
    const inherited = stage.children.get(name)?.offer;
    this.#plans.set(name, plan);
    await stage.children.remove(retractionOf(name));
    const held = !plan.serve.foreign;
    await release(stage, await stage.settled(stage.start({ ...plan.serve, held }, { inherited })));
  }

  async replace(name: string, plan: PluginPlan, record: SwapRecord): Promise<void> {
    const stage = this.#stage;
    const key = `${name}:next`;
    const [old, oldPlan] = [stage.children.get(name), this.#plans.get(name)];
    let committed = false;
    try {
      const first = expectSound(
        await stage.settled(stage.start(plan.trial ?? plan.successor, { key })),
      );
      if (plan.trial) await stage.children.remove(key);
      // New calls are still served meanwhile, so one long call does not hold them all up.
      await stage.settle([name], stage.longestCallMs());
      await record.commit();
      committed = true;
      await stage.vacate(name, stage.longestCallMs());
      const next = plan.trial ? stage.start(plan.successor, { key }) : first.takeOver();
      expectSound(await stage.settled(next));
      this.#plans.set(name, plan);
      stage.children.rename(key, name);
    } catch (error) {
      stage.closing.throwIfAborted();
      await stage.children.remove(key);
      if (!committed || !oldPlan) throw error;
      await this.retract(name, plan, "rollback").catch(() => {});
      await record.revert();
      await stage.vacate(name, lastGraceMs);
      await stage.settled(stage.start(oldPlan.serve, { inherited: old?.offer }));
      throw error;
    }
  }

  /** Retires a plugin and reverses its mount. `fresh` is for one that has no sound version running. */
  async withdraw(name: string, fresh: () => PluginPlan, extent: Extent): Promise<void> {
    const child = this.#stage.children.get(name);
    const { provides = [], needs } = child?.offer ?? {};
    const plan = (!child?.failure && this.#plans.get(name)) || fresh();
    this.#withdrawing.set(name, { id: name, provides, needs });
    try {
      await this.retire(name);
      await this.retract(name, plan, extent);
    } finally {
      this.#withdrawing.delete(name);
      this.#stage.changes.fire();
    }
  }

  /** Ends a plugin that is leaving, once its dependents and its calls have let it go. */
  async retire(name: string): Promise<void> {
    const stage = this.#stage;
    const deadline = performance.now() + stage.plan.drainMs;
    const leftMs = (): number => Math.max(lastGraceMs, Math.ceil(deadline - performance.now()));
    if (stage.children.get(name)?.ended === false) {
      await stage.until(() => this.#knownToLeave(name));
      await stage.settle(dependentsOf(name, stage.caller.catalog.offers()), leftMs());
      await stage.untilOrAfter(leftMs(), () => !this.#neededForUndo(name));
      await stage.vacate(name, leftMs());
    }
    this.#plans.delete(name);
    await stage.children.remove(name);
  }

  /** Throws if something could not be reversed. Its process then stays in `ps`, as failed. */
  async retract(name: string, plan: PluginPlan, extent: Extent): Promise<void> {
    const stage = this.#stage;
    this.#dormancy.forget(name);
    await stage.children.remove(retractionOf(name));
    if (!(await stage.transcript.has({ kind: "plugin", name }))) return;
    const { failure } = await stage.settled(stage.start(plan.retraction(extent)));
    if (!failure || extent === "force") await stage.children.remove(retractionOf(name));
    if (failure) throw new LogosError("undo_failed", failure.message);
  }

  /** Resolves once the table has all that the supervisor knows, and each plugin has acted on it. */
  async agreed(): Promise<void> {
    const stage = this.#stage;
    const agrees = ({ running, context: { plan, report, survivor } }: Child): boolean => {
      // A survivor goes by the last supervisor's word until this one has given its own.
      if (!running || plan.foreign || (survivor && !this.#expects)) return true;
      const { waitingFor } = stage.caller.catalog.needs.standing(plan.id);
      return report?.ready === true && isDeepStrictEqual(report.waitingFor, waitingFor);
    };
    const all = (): boolean => stage.announced() && stage.children.of("plugin").every(agrees);
    // A frozen plugin will catch up when it can. The change has been made in any case.
    await stage.untilOrAfter(stage.plan.drainMs, all);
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

export function retractionOf(name: string): string {
  return `${name}:unmount`;
}

function expectSound(child: Child): Child {
  if (!child.ended) return child;
  throw new LogosError("mount_failed", child.failure?.message ?? "It was stopped.");
}
