import { setTimeout as sleep } from "node:timers/promises";
import type { ExpectedNode } from "../../protocol/messages.ts";
import { dependentsOf } from "../../protocol/routing/needs.ts";
import type { Stage } from "../context.ts";
import { stopGraceMs } from "../os/process-group.ts";
import type { Child } from "./handle.ts";

/** Past its deadline, a plugin still gets this long to close its stream. */
export const lastGraceMs = 500;

/** How long the start of the system waits for a plugin that may be late. */
const latenessMs = 10_000;

/** Whether one child must be active before another. Those that need each other have no order. */
function precedence(children: Child[]): (first: Child, second: Child) => boolean {
  const nodes = children.map(({ context: { plan, report }, offer }): ExpectedNode => {
    const { provides = [], needs } = offer ?? report ?? {};
    return { id: plan.id, provides, needs };
  });
  const dependents = new Map(nodes.map(({ id }) => [id, new Set(dependentsOf(id, nodes))]));
  const needs = (one: Child, other: Child): boolean =>
    dependents.get(other.context.plan.id)?.has(one.context.plan.id) === true;
  return (first, second) => needs(second, first) && !needs(first, second);
}

function started({ running, resting, ended }: Child): boolean {
  return running || resting || ended;
}

/**
 * Lets a loaded child serve. The table must first say that it is to be waited for if it dies, and
 * which of the tools that its mount effects may call need approval.
 */
export async function release(stage: Stage, child: Child): Promise<void> {
  await stage.until(() => stage.announced());
  child.takeOver();
  await stage.until(() => started(child));
}

/** All load at once. Each then opens its stream and mounts, after the plugins that it needs. */
export async function releaseInOrder(stage: Stage, children: Child[]): Promise<void> {
  const late = sleep(latenessMs, undefined, { ref: false });
  const within = (child: Child, work: Promise<unknown>): Promise<unknown> =>
    child.context.plan.mayBeLate ? Promise.race([work, late]) : work;
  const loaded = children.map((child) => within(child, stage.settled(child)));
  const known = Promise.all(loaded).then(() => precedence(children));
  const inTurn = async (child: Child): Promise<void> => {
    await stage.settled(child);
    if (child.loaded && child.context.report?.needs) {
      const precedes = await known;
      const suppliers = children.filter((other) => precedes(other, child));
      await stage.until(() => suppliers.every(started));
    }
    await release(stage, child);
  };
  await Promise.all([known, ...children.map((child) => within(child, inTurn(child)))]);
}

/** Lets running calls end while every plugin still serves, then stops each after its dependents. */
export async function stopProviders(stage: Stage): Promise<void> {
  const { children } = stage;
  const deadline = performance.now() + stopGraceMs;
  const plugins = children.of("plugin");
  const serving = plugins.filter(({ running }) => running).map(({ context }) => context.plan.id);
  const model = children.stop("model");
  await stage.settle(serving, stopGraceMs, new AbortController().signal);
  const precedes = precedence(plugins);
  const stop = async (child: Child): Promise<void> => {
    const dependents = plugins.filter((other) => precedes(child, other));
    await children.changes.until(() => dependents.every(({ ended }) => ended));
    child.stop(Math.max(lastGraceMs, deadline - performance.now()));
    await children.changes.until(() => child.ended);
  };
  await Promise.all([model, ...plugins.map(stop)]);
}
