import type { Failpoint } from "../../actors/node/failpoints.ts";
import { sessionAddress, supervisorOf } from "../../protocol/names.ts";
import type { Catalog } from "../../protocol/routing/catalog.ts";
import type { SystemRecord } from "../local/home.ts";
import { isAlive, type ProcessId, signal } from "../os/process-id.ts";
import type { FaultAction } from "./fault.ts";

/** A process, and the nodes that live in it. A spare has none. */
export type TargetProcess = ProcessId & { nodes: string[] };

export function processesIn(record: SystemRecord | undefined): TargetProcess[] {
  if (!record) return [];
  const children = record.children.map(({ pid, start, tasks }) => ({
    pid,
    start,
    nodes: tasks.map(({ id }) => id),
  }));
  return [{ ...record.supervisor, nodes: [supervisorOf(record.machine)] }, ...children].filter(
    isAlive,
  );
}

/** Undefined while one of the targets has no process. */
export function resolveTargets(
  targets: string[],
  { session = "", tool = "" }: Failpoint,
  living: TargetProcess[],
  catalog: Catalog,
): TargetProcess[] | undefined {
  if (targets.includes("all")) return living.length > 0 ? living : undefined;
  const roles = new Map([
    ["tool", catalog.route(tool)?.node],
    ["harness", sessionAddress(session)],
  ]);
  const found = targets.map((target) =>
    living.find(({ nodes }) =>
      target === "spare" ? nodes.length === 0 : nodes.includes(roles.get(target) ?? target),
    ),
  );
  return found.every((victim) => victim !== undefined) ? [...new Set(found)] : undefined;
}

/** A freeze takes the whole group, since its leader may be only a wrapper. */
export function signalTargets(action: FaultAction, victims: TargetProcess[]): void {
  const send = (name: NodeJS.Signals, sign: number): void => {
    for (const { pid } of victims) signal(sign * pid, name);
  };
  if (action === "freeze") send("SIGSTOP", -1);
  // Stopped first, so that none can react to another's death.
  if (action === "kill" && victims.length > 1) send("SIGSTOP", 1);
  if (action === "kill") send("SIGKILL", 1);
}

/** The supervisor last, or it would find its children frozen. */
export function thaw(victims: TargetProcess[]): void {
  for (const { pid } of victims.toReversed().filter(isAlive)) signal(-pid, "SIGCONT");
}
