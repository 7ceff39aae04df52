// A harness exits while its turn waits for a timer, an event or a sub-agent. `TurnRequest` then waits
// here, by following the transcripts, and asks the session again once something has changed.

import { blockedReason } from "../../actors/harness/requests.ts";
import type { Bus } from "../../protocol/bus/bus.ts";
import { systemNodes } from "../../protocol/names.ts";
import { hasMessagesFor } from "../../store/session/calls/messages.ts";
import { SessionFollower } from "../../store/session/follow.ts";
import { isInPhase, needsProcess, wakeTimeOf } from "../../store/session/phase.ts";
import type { SessionState } from "../../store/session/state.ts";
import type { SessionTree } from "../../store/session/tree.ts";

export interface WaitOptions {
  bus: Bus;
  tree: SessionTree;
  /** Where the session's transcript ended when its harness answered that the turn was waiting. */
  position: number;
  /** The unique id that the session had then. */
  stream: string;
  signal: AbortSignal | undefined;
  /** Whether to stop waiting if the sub-agents can do nothing until they are sent an event. */
  untilAtRest: boolean;
  /** Called once, if the session waits for something other than a sub-agent's work. */
  onWait(state: SessionState): Promise<void>;
}

/** Resolves when the session has moved. Rejects if it and its sub-agents need a person to go on. */
export async function waitForProgress(options: WaitOptions): Promise<"moved" | "at rest"> {
  const { bus, tree, position, stream, signal, untilAtRest, onWait } = options;
  const supervisor = (): string | undefined => bus.table.node(systemNodes.supervisor)?.incarnation;
  const firstSupervisor = supervisor();
  // A new supervisor may not know of this session's timers until the session has had a process.
  const hasNewSupervisor = (): boolean => (supervisor() ?? firstSupervisor) !== firstSupervisor;
  const follower = new SessionFollower(bus);
  const stopListening = bus.changes.listen(() => hasNewSupervisor() && follower.hint());
  try {
    for (let hasWaited = false; ; ) {
      const states = await tree.read();
      const [root, ...subAgents] = states;
      if (bus.closed) throw bus.closed;
      if (root.position !== position || root.id !== stream || hasNewSupervisor()) return "moved";
      // A session may have grown before it was followed, so the tree is read again after any is added.
      if (states.filter((state) => follower.add(state.stream.name)).length > 0) continue;
      const willMove = willSubAgentMove(states);
      const blocked = !willMove && states.map(blockedReason).find((each) => each !== undefined);
      if (blocked) throw blocked;
      const isAtRest = !willMove && subAgents.every((state) => wakeTimeOf(state) === undefined);
      if (isAtRest && untilAtRest && subAgents.length > 0) return "at rest";
      if (isAtRest && !hasWaited) await onWait(root);
      hasWaited ||= isAtRest;
      await follower.next(signal);
      signal?.throwIfAborted();
    }
  } finally {
    stopListening();
    follower.close();
  }
}

/** Whether a sub-agent will move with no timer and no request. `states` is as `SessionTree` reads it. */
export function willSubAgentMove(states: SessionState[]): boolean {
  return states
    .slice(1)
    .some(
      (state) =>
        needsProcess(state) ||
        state.delegatedTurn?.ended ||
        state.position === 0 ||
        hasEventOnItsWay(state, states),
    );
}

/** Whether a sub-agent or its parent is about to take an event from the other. */
function hasEventOnItsWay(subAgent: SessionState, states: SessionState[]): boolean {
  const { session, call = "" } = subAgent.parent ?? {};
  const parent = states.find(({ stream }) => stream.name === session);
  const passes = (from: SessionState, to: SessionState): boolean =>
    hasMessagesFor(from, to, call) && !isInPhase(to, "held", "dormant");
  return !!parent && (passes(parent, subAgent) || passes(subAgent, parent));
}
