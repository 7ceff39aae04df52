import {
  type AnyActorLogic,
  type AnyActorRef,
  type AnyActorScope,
  type AnyMachineSnapshot,
  type AnyStateMachine,
  createActor,
  type ExecutableActionObject,
} from "xstate";
import { isObject, type Json, toJson } from "../../protocol/json.ts";
import type { PersistedActor, PersistedChart } from "../../store/chart/persisted-chart.ts";

/** How XState writes a reference to an actor as JSON. */
const referenceMark = "xstate$$type";

/**
 * What one transition of one machine sees of XState. Its actors are stand-ins that are never
 * started, so the transition is pure, and its actions are only collected.
 */
export class PureScope {
  readonly actions: ExecutableActionObject[] = [];
  readonly scope: AnyActorScope;
  readonly #machine: AnyStateMachine;
  readonly #known = new Map<string, AnyActorRef>();

  /** A machine that another one runs has an `id`, and so has that one. */
  constructor(machine: AnyStateMachine, id = machine.id, parentId?: string) {
    const parent = parentId === undefined ? undefined : this.#actor(parentId);
    const self = muted(createActor(standIn(), { id, parent }));
    this.#known.set(id, self);
    this.#machine = machine;
    this.scope = {
      self,
      id,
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
  restore({ snapshot, actors }: Pick<PersistedChart, "snapshot" | "actors">): AnyMachineSnapshot {
    const bare = { ...snapshot, context: {}, children: {} };
    const children = Object.fromEntries(
      Object.entries(actors).map(([id, actor]) => [id, this.#actor(id, snapshotOf(actor))]),
    );
    const restored = {
      ...this.#machine.restoreSnapshot(bare as never, this.scope),
      children,
      context: this.revive(snapshot.context),
    };
    this.scope.self.getSnapshot = () => restored;
    return restored;
  }

  /** A copy, in which each reference to an actor is one again. */
  revive<Value extends Json>(value: Value): Value {
    const copy = (part: unknown): unknown => {
      if (Array.isArray(part)) return part.map(copy);
      if (!isObject(part)) return part;
      if (referenceMark in part) return this.#known.get(`${part.id}`) ?? this.#actor(`${part.id}`);
      return Object.fromEntries(Object.entries(part).map(([key, inner]) => [key, copy(inner)]));
    };
    return copy(value) as Value;
  }

  record(snapshot: AnyMachineSnapshot): PersistedChart["snapshot"] {
    const childless = { ...snapshot, children: {} } as AnyMachineSnapshot;
    const persisted: unknown = this.#machine.getPersistedSnapshot(childless);
    const { status, value, context, historyValue, output } =
      persisted as PersistedChart["snapshot"];
    return {
      status,
      value,
      context: toJson(context, "The context") as PersistedChart["snapshot"]["context"],
      historyValue,
      ...(output !== undefined && { output: toJson(output, "The output") }),
    };
  }

  #actor(id: string, snapshot?: object): AnyActorRef {
    const actor = muted(createActor(standIn(snapshot), { id }));
    this.#known.set(id, actor);
    return actor;
  }
}

/** The ids of the actors that a value refers to. */
export function referencesIn(value: Json, ids = new Set<string>()): Set<string> {
  if (isObject(value) && referenceMark in value) ids.add(`${value.id}`);
  else if (typeof value === "object" && value)
    for (const inner of Object.values(value)) referencesIn(inner, ids);
  return ids;
}

function snapshotOf({ chart, call, outcome }: PersistedActor): object {
  if (chart) return chart.snapshot;
  if (outcome && "error" in outcome) return { status: "error", error: outcome.error };
  return call === undefined ? { status: "done", output: outcome?.result } : { status: "active" };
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
