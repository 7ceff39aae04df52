import { setTimeout as sleep } from "node:timers/promises";
import type { ExpectedNode } from "../../protocol/messages.ts";
import { dependentsOf } from "../../protocol/routing/needs.ts";
import type { SupervisorContext } from "../context.ts";
import { stopGraceMs } from "../os/process-group.ts";
import type { ChildHandle } from "./handle.ts";

/** Past its deadline, a plugin still gets this long to close its stream. */
export const minGraceMs = 500;

/** How long the start of the system waits for a plugin that may be late. */
const latenessMs = 10_000;

/** Whether one child must be active before another. Those that need each other have no order. */
function precedence(children: ChildHandle[]): (first: ChildHandle, second: ChildHandle) => boolean {
  const nodes = children.map(({ context: { spec, report }, offer }): ExpectedNode => {
    const { provides = [], needs } = offer ?? report ?? {};
    return { id: spec.id, provides, needs };
  });
  const dependents = new Map(nodes.map(({ id }) => [id, new Set(dependentsOf(id, nodes))]));
  const needs = (one: ChildHandle, other: ChildHandle): boolean =>
    dependents.get(other.context.spec.id)?.has(one.context.spec.id) === true;
  return (first, second) => needs(second, first) && !needs(first, second);
}

function started({ running, parked, ended }: ChildHandle): boolean {
  return running || parked || ended;
}

/**
 * Lets a loaded child serve. The table must first say that it is to be waited for if it dies, and
 * which of the tools that its mount effects may call need approval.
 */
export async function startServing(stage: SupervisorContext, child: ChildHandle): Promise<void> {
  await stage.until(() => stage.announced());
  child.takeOver();
  await stage.until(() => started(child));
}

/** All load at once. Each then opens its stream and mounts, after the plugins that it needs. */
export async function startServingInOrder(
  stage: SupervisorContext,
  children: ChildHandle[],
): Promise<void> {
  const late = sleep(latenessMs, undefined, { ref: false });
  const within = (child: ChildHandle, work: Promise<unknown>): Promise<unknown> =>
    child.context.spec.mayBeLate ? Promise.race([work, late]) : work;
  const loaded = children.map((child) => within(child, stage.waitForStart(child)));
  const known = Promise.all(loaded).then(() => precedence(children));
  const inTurn = async (child: ChildHandle): Promise<void> => {
    await stage.waitForStart(child);
    if (child.loaded && child.context.report?.needs) {
      const precedes = await known;
      const suppliers = children.filter((other) => precedes(other, child));
      await stage.until(() => suppliers.every(started));
    }
    await startServing(stage, child);
  };
  await Promise.all([known, ...children.map((child) => within(child, inTurn(child)))]);
}

/** Lets running calls end while every plugin still serves, then stops each after its dependents. */
export async function stopProviders(stage: SupervisorContext): Promise<void> {
  const { children } = stage;
  const deadline = performance.now() + stopGraceMs;
  const plugins = children.of("plugin");
  const serving = plugins.filter(({ running }) => running).map(({ context }) => context.spec.id);
  const model = children.stop("model");
  await stage.waitForCalls(serving, stopGraceMs, new AbortController().signal);
  const precedes = precedence(plugins);
  const stop = async (child: ChildHandle): Promise<void> => {
    const dependents = plugins.filter((other) => precedes(child, other));
    await children.changes.until(() => dependents.every(({ ended }) => ended));
    child.stop(Math.max(minGraceMs, deadline - performance.now()));
    await children.changes.until(() => child.ended);
  };
  await Promise.all([model, ...plugins.map(stop)]);
}
