// Starts and stops plugins in the order of their dependencies: a plugin starts after the plugins
// that it needs, and stops before them. `PluginProcesses` calls the start functions, and a
// supervisor that is stopping calls `stopProviders`.
import { setTimeout as sleep } from "node:timers/promises";
import type { ExpectedNode } from "../../protocol/messages.ts";
import { dependentsOf } from "../../protocol/routing/needs.ts";
import type { SupervisorContext } from "../context.ts";
import { stopGraceMs } from "../os/process-group.ts";
import type { ChildHandle } from "./handle.ts";

export type StartupOrderDeps = Pick<
  SupervisorContext,
  "children" | "isRegistered" | "until" | "waitForCalls" | "waitForStart"
>;

/** The least time that a plugin gets to close its stream, even after its deadline has passed. */
export const minGraceMs = 500;

/** How long the system's startup waits for a child whose spec has `mayBeLate`. */
const slowStartWaitMs = 10_000;

/** Returns a test of whether `first` must be active before `second`. A cycle has no order. */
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

function hasStarted({ running, parked, ended }: ChildHandle): boolean {
  return running || parked || ended;
}

/**
 * Takes a loaded child off standby. The router must first have the supervisor's latest row, which
 * tells callers to wait for this child if it dies, and lists the tools that need approval. The
 * child's mount effects may call those tools.
 */
export async function startServing(deps: StartupOrderDeps, child: ChildHandle): Promise<void> {
  await deps.until(() => deps.isRegistered());
  child.takeOver();
  await deps.until(() => hasStarted(child));
}

/** Lets all the children load at once. Each then starts serving after the plugins that it needs. */
export async function startServingInOrder(
  deps: StartupOrderDeps,
  children: ChildHandle[],
): Promise<void> {
  const late = sleep(slowStartWaitMs, undefined, { ref: false });
  const withLimit = (child: ChildHandle, work: Promise<unknown>): Promise<unknown> =>
    child.context.spec.mayBeLate ? Promise.race([work, late]) : work;
  const loaded = children.map((child) => withLimit(child, deps.waitForStart(child)));
  const order = Promise.all(loaded).then(() => precedence(children));
  const serveWhenReady = async (child: ChildHandle): Promise<void> => {
    await deps.waitForStart(child);
    if (child.loaded && child.context.report?.needs) {
      const precedes = await order;
      const providers = children.filter((other) => precedes(other, child));
      await deps.until(() => providers.every(hasStarted));
    }
    await startServing(deps, child);
  };
  await Promise.all([order, ...children.map((child) => withLimit(child, serveWhenReady(child)))]);
}

/** Waits for running calls while all plugins still serve, then stops each after its dependents. */
export async function stopProviders(deps: StartupOrderDeps): Promise<void> {
  const { children } = deps;
  const deadline = performance.now() + stopGraceMs;
  const plugins = children.of("plugin");
  const serving = plugins.filter(({ running }) => running).map(({ context }) => context.spec.id);
  const model = children.stop("model");
  await deps.waitForCalls(serving, stopGraceMs, new AbortController().signal);
  const precedes = precedence(plugins);
  const stop = async (child: ChildHandle): Promise<void> => {
    const dependents = plugins.filter((other) => precedes(child, other));
    await children.changes.until(() => dependents.every(({ ended }) => ended));
    child.stop(Math.max(minGraceMs, deadline - performance.now()));
    await children.changes.until(() => child.ended);
  };
  await Promise.all([model, ...plugins.map(stop)]);
}
