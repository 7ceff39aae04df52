import {
  type AnyActorRef,
  type AnyEventObject,
  type AnyMachineSnapshot,
  type AnyStateMachine,
  createActor,
  initialTransition,
  transition,
} from "xstate";
import { type Failure, LogosError, messageOf } from "../../protocol/errors.ts";
import { type Json, toJson } from "../../protocol/json.ts";
import type { StepName } from "./steps.ts";

export type PendingStep = { src: StepName; call: string };

/** A statechart's snapshot as it is recorded. Its running actors are only the ids of their calls. */
export type Recorded = {
  snapshot: Json;
  pending: Record<string, PendingStep>;
};

/** What one event does to a chart, as data. Nothing has been run. */
export interface Move {
  snapshot: Json;
  started: { actor: string; src: StepName; input: unknown }[];
  /** The pending actors that it still waits for. */
  kept: Record<string, PendingStep>;
  endsTurn: boolean;
  failure?: Failure;
}

type Action = { type: string; params?: unknown };
type Spawn = { id: string; src: StepName; input: unknown; actorRef: AnyActorRef };

/**
 * Always starts from the recorded form, never from a live snapshot, so a chart behaves the same
 * whether or not its process has been replaced since the last event.
 */
export function move(machine: AnyStateMachine, from: Recorded | null, event: AnyEventObject): Move {
  const [before, entryActions] = from ? [restore(machine, from), []] : initialTransition(machine);
  const [after, eventActions]: [AnyMachineSnapshot, Action[]] = transition(machine, before, event);
  if (after.status === "error") throw after.error;
  const paramsOf = <Params>(type: string): Params[] =>
    [...entryActions, ...eventActions].flatMap((action: Action) =>
      action.type === type ? [action.params as Params] : [],
    );

  const endsTurn = after.status === "done" || after.hasTag("idle");
  const runs = (actor: string, ref: AnyActorRef): boolean =>
    !endsTurn && after.children[actor] === ref;
  const emitted = paramsOf<{ event: AnyEventObject }>("xstate.emit").map(({ event }) => event);
  const { children: _, ...snapshot } = machine.getPersistedSnapshot(after) as { children?: object };
  return {
    snapshot: toJson(snapshot, "The agent's context"),
    started: paramsOf<Spawn>("xstate.spawnChild")
      .filter(({ id, actorRef }) => runs(id, actorRef))
      .map(({ id, src, input }) => ({ actor: id, src, input })),
    kept: Object.fromEntries(
      Object.entries(from?.pending ?? {}).filter(([actor]) => runs(actor, before.children[actor])),
    ),
    endsTurn,
    failure: emitted.find(({ type }) => type === "turn.failed")?.error,
  };
}

function restore(machine: AnyStateMachine, { snapshot, pending }: Recorded): AnyMachineSnapshot {
  const children = Object.fromEntries(
    Object.entries(pending).map(([id, { src }]) => [id, { src }]),
  );
  const persisted = { ...(snapshot as object), children } as never;
  // The actor is never started, so none of its children is either.
  const restored: AnyMachineSnapshot = createActor(machine, { snapshot: persisted }).getSnapshot();
  if (restored.status !== "error") return restored;
  const why = messageOf(restored.error);
  throw new LogosError("bad_transcript", `The session's statechart cannot be restored: ${why}`);
}
