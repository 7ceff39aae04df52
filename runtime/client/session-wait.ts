import { blockedReason } from "../../actors/harness/requests.ts";
import { ChangeSignal } from "../../protocol/async/change-signal.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import { watchSession } from "../../protocol/bus/session-watch.ts";
import { systemNodes } from "../../protocol/names.ts";
import type { SessionState } from "../../store/session/state.ts";
import type { SessionTree } from "../../store/session/tree.ts";

export interface Wait {
  bus: Bus;
  family: SessionTree;
  /** Where the session's log ended when it said that it was waiting. */
  position: number;
  /** The unique id that the session had then. */
  stream: string;
  signal: AbortSignal | undefined;
  onWait(state: SessionState): Promise<void>;
}

/**
 * Waits for a turn that has no process, until it is worth asking again. It rejects if the session
 * and its sub-agents can go no further without a person.
 */
export async function awaitProgress({
  bus,
  family,
  position,
  stream,
  signal,
  onWait,
}: Wait): Promise<void> {
  const hints = new ChangeSignal();
  const supervisor = (): string | undefined => bus.table.node(systemNodes.supervisor)?.incarnation;
  const first = supervisor();
  // A new one may not know of this session's timers until the session has had a process.
  const replaced = (): boolean => (supervisor() ?? first) !== first;
  const watches = new Map([["", bus.changes.listen(() => replaced() && hints.fire())]]);
  try {
    for (let told = false; ; ) {
      const seen = hints.count;
      const states = await family.read();
      const [root, ...subAgents] = states;
      if (bus.closed) throw bus.closed;
      if (root.position !== position || root.id !== stream || replaced()) return;
      const unwatched = states.map((state) => state.stream.name).filter((id) => !watches.has(id));
      for (const id of unwatched)
        watches.set(
          id,
          watchSession(bus, id, () => hints.fire()),
        );
      if (unwatched.length > 0) continue;
      const moving = subAgents.some(
        (state) => state.working || state.delegatedTurn?.ended || state.position === 0,
      );
      const blockage = !moving && states.map(blockedReason).find((each) => each !== undefined);
      if (blockage) throw blockage;
      if (!told && subAgents.length === 0) await onWait(root);
      told = true;
      await hints.until(() => hints.count > seen, signal);
    }
  } finally {
    for (const stop of watches.values()) stop();
  }
}
