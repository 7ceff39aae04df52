import { hookKinds, hookName } from "../../../protocol/hooks.ts";
import { sessionAt, systemNodes } from "../../../protocol/names.ts";
import type { Registry } from "../../../protocol/routing/registry.ts";
import type { Processes, ProcessState } from "../../../store/system/process-entries.ts";
import type { Home } from "../../../supervision/local/home.ts";
import { isAlive } from "../../../supervision/os/process-id.ts";
import { residentMb } from "../../../supervision/os/process-stats.ts";
import { Logs } from "../../../supervision/status/logs.ts";
import type { History } from "../history/history.ts";
import { runningOn } from "./status.ts";

/** Memory, output and hooks are not recorded, so only a live view has them. */
export type ProcessView = ProcessState & {
  hooks?: string[];
  memoryMb?: number;
  lastLine?: string;
  isUnmeasured?: true;
};

const lastLineBytes = 400;
const outputBytes = 16 * 1024;
/** Beyond this many processes, memory and output are left out, since each costs a system call. */
const maxMeasured = 300;

export function systemView(
  history: History,
  home: Home,
  time: number,
  table?: Registry,
): ProcessView[] {
  const logs = new Logs(home.path);
  const { machine } = home.record() ?? {};
  return [...processesAt(history, home, time).values()].map((process, nth) => {
    const waitingFor = [...process.waitingFor, ...awaitedBy(history, process.id, time)];
    const isLocal = (process.machine ?? machine) === machine;
    if (time !== Infinity) return { ...process, waitingFor };
    const offered = table?.node(process.id)?.provides ?? [];
    const hooks = hookKinds.filter((kind) => offered.some(({ name }) => name === hookName(kind)));
    if (nth >= maxMeasured || !isLocal)
      return { ...process, waitingFor, hooks, isUnmeasured: true };
    const memoryMb = (process.pid && Math.round(residentMb(process.pid))) || undefined;
    const lastLine = logs.tail(process.id, lastLineBytes).trimEnd().split("\n").at(-1);
    return { ...process, waitingFor, hooks, memoryMb, lastLine: lastLine || undefined };
  });
}

/** Returns the end of a node's log. `isCut` means that the log has more before it. */
export function outputView(home: Home, node: string): { text: string; isCut: boolean } {
  const text = new Logs(home.path).tail(node, outputBytes);
  return { text, isCut: Buffer.byteLength(text) >= outputBytes };
}

/**
 * Returns the processes as of `time`. A killed supervisor records nothing more, so the operating
 * system is then asked which of them are alive now.
 */
export function processesAt({ processes }: History, home: Home, time: number): Processes {
  const recorded = processes.at(time);
  if (time !== Infinity || !processes.supervisor || runningOn(home) === "running") return recorded;
  // A cluster's processes cannot be checked from here, so the leader's record is taken as it is.
  if (recorded.get(systemNodes.supervisor)?.machine) return recorded;
  const living = new Set((home.record()?.children ?? []).filter(isAlive).map(({ pid }) => pid));
  return new Map(
    [...recorded].map(([id, process]) => {
      if (!process.pid) return [id, process];
      const status = living.has(process.pid) ? { state: "orphaned" } : { state: "dead", pid: null };
      return [id, { ...process, ...status, value: undefined }];
    }),
  );
}

/** Returns the names of a session's calls that are open at `time`. */
function awaitedBy({ sessions }: History, node: string, time: number): string[] {
  const index = sessions.get(sessionAt(node) ?? "");
  const open = index?.ownCalls.filter(
    (call) => call.time <= time && (call.end === undefined || call.end > time),
  );
  return [...new Set(open?.map(({ name }) => name))];
}
