import {
  type AnyActorLogic,
  type AnyActorRef,
  type AnyActorScope,
  type AnyMachineSnapshot,
  type AnyStateMachine,
  createActor,
  type ExecutableActionObject,
} from "xstate";
import { toJson } from "../../protocol/json.ts";
import type { Chart } from "../../store/chart.ts";

/**
 * What one transition of one machine sees of XState. Its actors are stand-ins that are never
 * started, so the transition is pure, and its actions are only collected.
 */
export class PureScope {
  readonly actions: ExecutableActionObject[] = [];
  readonly scope: AnyActorScope;
  readonly #machine: AnyStateMachine;

  /** A machine that another one runs has an `id`. */
  constructor(machine: AnyStateMachine, id: string | undefined) {
    const parent = id === undefined ? undefined : createActor(standIn());
    const self = muted(createActor(standIn(), { id: id ?? machine.id, parent }));
    this.#machine = machine;
    this.scope = {
      self,
      id: self.id,
      sessionId: self.sessionId,
      system: self.system,
      logger: console.log,
      defer() {},
      emit() {},
      stopChild() {},
      actionExecutor: (action) => void this.actions.push(action),
    };
  }

  /** No guard, `assign` or context factory is evaluated. */
  restore({ snapshot, actors }: Pick<Chart, "snapshot" | "actors">): AnyMachineSnapshot {
    const children = Object.entries(actors).map(([id, { chart, call }]) => [
      id,
      { src: standIn(chart?.snapshot ?? { status: call === undefined ? "done" : "active" }) },
    ]);
    // Copied, because XState puts references to actors back into the context in place.
    const persisted = { ...structuredClone(snapshot), children: Object.fromEntries(children) };
    const restored = this.#machine.restoreSnapshot(persisted as never, this.scope);
    for (const child of Object.values<AnyActorRef>(restored.children)) muted(child);
    return restored;
  }

  record(snapshot: AnyMachineSnapshot): Chart["snapshot"] {
    const childless = { ...snapshot, children: {} } as AnyMachineSnapshot;
    const persisted: unknown = this.#machine.getPersistedSnapshot(childless);
    const { status, value, context, historyValue, output } = persisted as Chart["snapshot"];
    return {
      status,
      value,
      context: toJson(context, "The context") as Chart["snapshot"]["context"],
      historyValue,
      ...(output !== undefined && { output: toJson(output, "The output") }),
    };
  }
}

function standIn(snapshot: object = { status: "active" }): AnyActorLogic {
  const same = <T>(value: T): T => value;
  return { getInitialSnapshot: () => snapshot, transition: same, getPersistedSnapshot: same };
}

/** An event that an action sent directly would be recorded nowhere, and would reach nobody. */
function muted<Ref extends AnyActorRef>(ref: Ref): Ref {
  ref.send = () => {
    throw new Error("An action cannot call send(). Use raise(), sendTo() or sendParent().");
  };
  return ref;
}
