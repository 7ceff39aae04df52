// Finds the processes that a fault's targets name, and signals them. `FaultInjector` calls it. The
// processes come from the drilled home's `system.json`, so a drill can signal no others.
import type { Failpoint } from "../../actors/node/failpoints.ts";
import { isModelNode, sessionAddress, supervisorOf } from "../../protocol/names.ts";
import type { Catalog } from "../../protocol/routing/catalog.ts";
import type { SystemRecord } from "../local/home.ts";
import { isAlive, type ProcessId, signal } from "../os/process-id.ts";
import type { FaultAction } from "./fault.ts";

/** A process, and the nodes that run in it. A spare has none. A worker's are its sessions, if it has any. */
export type TargetProcess = ProcessId & { nodes: string[] };

/** `hosts` gives the pid of each running session's worker, by the session's address. */
export function processesIn(
  record: SystemRecord | undefined,
  hosts: ReadonlyMap<string, number> = new Map(),
): TargetProcess[] {
  if (!record) return [];
  const children = record.children.map(({ pid, start, tasks }) => {
    const sessions = [...hosts].flatMap(([address, host]) => (host === pid ? [address] : []));
    return { pid, start, nodes: sessions.length > 0 ? sessions : tasks.map(({ id }) => id) };
  });
  return [{ ...record.supervisor, nodes: [supervisorOf(record.machine)] }, ...children].filter(
    isAlive,
  );
}

/** Returns undefined while any of the targets has no process. */
export function resolveTargets(
  targets: string[],
  { point, session = "", tool = "", plugin, pid }: Failpoint & { pid?: number },
  living: TargetProcess[],
  catalog: Catalog,
): TargetProcess[] | undefined {
  if (targets.includes("all")) return living.length > 0 ? living : undefined;
  const roles = new Map([
    ["tool", catalog.route(tool)?.node],
    ["model", living.flatMap(({ nodes }) => nodes).find(isModelNode)],
    ["harness", sessionAddress(session)],
  ]);
  const matches = (target: string, { nodes, pid: own }: TargetProcess): boolean => {
    // Two processes run one plugin during a swap, and an undo's tool may have gone from the table.
    if (target === "tool" && (plugin || point === "during-undo")) return own === pid;
    return target === "spare" ? nodes.length === 0 : nodes.includes(roles.get(target) ?? target);
  };
  const found = targets.map((target) => living.find((each) => matches(target, each)));
  return found.every((each) => each !== undefined) ? [...new Set(found)] : undefined;
}

/** A freeze signals the whole process group, because its leader may be only a wrapper. */
export function signalTargets(action: FaultAction, processes: TargetProcess[]): void {
  const send = (name: NodeJS.Signals, sign: number): void => {
    for (const { pid } of processes) signal(sign * pid, name);
  };
  if (action === "freeze") send("SIGSTOP", -1);
  // Stop them all first, so that none can react to another's death.
  if (action === "kill" && processes.length > 1) send("SIGSTOP", 1);
  if (action === "kill") send("SIGKILL", 1);
}

/** Continues the supervisor last, so that it does not find its children frozen. */
export function thaw(processes: TargetProcess[]): void {
  for (const { pid } of processes.toReversed().filter(isAlive)) signal(-pid, "SIGCONT");
}
