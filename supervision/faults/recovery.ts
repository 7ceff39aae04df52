// Times a system's recovery from one injected fault, for `FaultInjector`. It watches from the bus
// and from `system.json`, as any other program could.
import type { Bus } from "../../protocol/bus/bus.ts";
import { isWorker, sessionAt, systemNodes } from "../../protocol/names.ts";
import { type Catalog, describeNodeFailure } from "../../protocol/routing/catalog.ts";
import type { Home } from "../local/home.ts";
import { isAlive } from "../os/process-id.ts";
import { processesIn, type TargetProcess } from "./targets.ts";

export interface RecoveryDeps {
  home: Home;
  bus: Bus;
  catalog: Catalog;
  /** The pid of the worker of each session that has work left, by the session's address. */
  hosts: ReadonlyMap<string, number>;
  /** Returns whether a session has nothing left to do, so that its harness need not come back. */
  isDone(node: string): boolean;
}

export type Recovery = { detectMs?: number; restoreMs?: number; violation?: string };

const pollMs = 5;

/** Times the first sign of the loss and the last target's return. Call it before injecting. */
export function watchRecovery(
  { home, bus, catalog, hosts, isDone }: RecoveryDeps,
  targets: TargetProcess[],
  limitMs: number,
  signal: AbortSignal,
): Promise<Recovery> {
  const { table } = bus;
  const { generation } = table;
  const pids = new Set(targets.map(({ pid }) => pid));
  const nodes = targets.flatMap((target) => target.nodes);
  const incarnations = new Map(nodes.map((id) => [id, table.node(id)?.incarnation]));
  const spares = (): TargetProcess[] =>
    processesIn(home.record()).filter((each) => !each.nodes.length);
  const listed = (pid: number): boolean => !!home.record()?.children.some((it) => it.pid === pid);

  const isMissed = (id: string): boolean => {
    if (id === systemNodes.router) return !bus.connected || table.generation !== generation;
    const worker = sessionAt(id) && hosts.get(id);
    if (worker) return !pids.has(worker) || !table.nodes().some(({ pid }) => pid === worker);
    return table.node(id)?.incarnation !== incarnations.get(id);
  };
  const isBack = (id: string): boolean => {
    if (!bus.connected) return false;
    if (id === systemNodes.router) return table.generation !== generation;
    if (sessionAt(id)) return isDone(id) || !pids.has(hosts.get(id) ?? 0);
    // A worker with no session is replaced only when one needs it.
    if (isWorker(id)) return true;
    const row = table.node(id);
    if (row) return row.incarnation !== incarnations.get(id) && !pids.has(row.pid ?? 0);
    // A new supervisor leaves a lazy plugin dormant until it is called.
    return !!catalog.expected(id)?.onDemand && nodes.includes(systemNodes.supervisor);
  };

  const away = new Set(nodes);
  const spare = targets.find((target) => target.nodes.length === 0);
  const begun = performance.now();
  let detectMs: number | undefined;
  const evaluate = (): Recovery | undefined => {
    const ms = performance.now() - begun;
    if (nodes.length > 0 ? nodes.some(isMissed) : spare && !listed(spare.pid)) detectMs ??= ms;
    for (const id of away) if (isBack(id)) away.delete(id);
    const failed = [...away].map((id) => catalog.expected(id)).find((node) => node?.failure);
    if (failed) return { detectMs, violation: describeNodeFailure(failed) };
    const hasSpare = (): boolean => nodes.length > 0 || spares().length > 0;
    if (away.size === 0 && !targets.some(isAlive) && hasSpare()) {
      return { detectMs: detectMs ?? ms, restoreMs: ms };
    }
    if (signal.aborted || bus.closed) return { detectMs };
    const who = [...away].join(", ") || "The process";
    const violation = `${who} had not been replaced after ${limitMs / 1000} s.`;
    return ms > limitMs ? { detectMs, violation } : undefined;
  };

  return new Promise((resolve) => {
    const check = (): void => {
      const recovery = evaluate();
      if (!recovery) return;
      stopListening();
      clearInterval(timer);
      resolve(recovery);
    };
    const stopListening = bus.changes.listen(check);
    const timer = setInterval(check, pollMs);
  });
}
