// Everything that Logos needs of XState beyond its documented API. `Macrostep` and `compileChart` call
// this file, and see only plain data. package.json pins XState's minor version, and
// test/charts/xstate-adapter.unit.test.ts fails if any of these internals change.
import {
  type AnyActorLogic,
  type AnyActorRef,
  type AnyActorScope,
  type AnyMachineSnapshot,
  type AnyStateMachine,
  createActor,
  type ExecutableActionObject,
} from "xstate";
import { uniqueId } from "../../protocol/call-id.ts";
import { isObject, type Json, type JsonObject, toJson } from "../../protocol/json.ts";
import type {
  ChartEvent,
  PersistedActor,
  PersistedChart,
} from "../../store/chart/persisted-chart.ts";

/** What a transition asks for, other than starting and stopping actors. */
export type ChartAction =
  /** `to` is an actor's id. With none, the machine sends the event to itself. */
  | { type: "send"; event: unknown; id?: string; delay?: unknown; to?: string }
  | { type: "cancelTimer"; id: string }
  | { type: "emit"; event: unknown }
  /** An action of the author's. It has no `run` if the machine's `setup` lacks that name. */
  | { type: "custom"; name: string; run?: () => void };

export interface Transition {
  snapshot: PersistedChart["snapshot"];
  /** The ids of the actors that were stopped. */
  stopped: string[];
  spawned: { id: string; src: unknown; input: unknown }[];
  actions: ChartAction[];
}

/** A transition that put the machine in XState's `error` status. */
export type FailedTransition = { error: unknown };

type SendParams = { event: unknown; id?: string; delay?: unknown; to?: AnyActorRef };
type SpawnedRef = AnyActorRef & { src: unknown; systemId?: string; options: { input?: unknown } };

/** The event with which XState starts a machine. Sent later, it takes only eventless transitions. */
export const initEvent: ChartEvent = { type: "xstate.init" };

/** The key by which XState marks a reference to an actor in JSON. */
const referenceKey = "xstate$$type";
const active: object = Object.freeze({ status: "active" });
const inlineSrc = /^xstate\.invoke\.(\d+)\.(.*)/s;

/**
 * Computes one transition of one machine. Every actor that XState sees is a stub that is never
 * started, and actions are only collected, so the transition has no effect.
 */
export class PureScope {
  readonly #machine: AnyStateMachine;
  readonly #scope: AnyActorScope;
  readonly #actions: ExecutableActionObject[] = [];
  readonly #stubs = new Map<string, AnyActorRef>();

  /** A nested machine has the `id` that its parent gave it, and that parent's id. */
  constructor(machine: AnyStateMachine, id = machine.id, parentId?: string) {
    const parent = parentId === undefined ? undefined : this.#stub(parentId);
    const self = createStub(id, active, parent);
    this.#stubs.set(id, self);
    this.#machine = machine;
    this.#scope = {
      self,
      id,
      sessionId: self.sessionId,
      system: self.system,
      logger: console.log,
      defer() {},
      emit() {},
      stopChild() {},
      actionExecutor: (action) => void this.#actions.push(action),
    };
  }

  /** The stub that the machine's own code knows as `self`. */
  get self(): AnyActorRef {
    return this.#scope.self;
  }

  /** Whether any transition takes the event. Unlike `snapshot.can`, an empty transition counts. */
  accepts(chart: PersistedChart, event: ChartEvent): boolean {
    return this.#machine.getTransitionData(this.#restore(chart), this.#revive(event)).length > 0;
  }

  /** Enters the machine's initial state. `contextKeys` are the keys of its first context. */
  start(input: unknown): (Transition & { contextKeys: string[] }) | FailedTransition {
    const first: AnyMachineSnapshot = this.#machine.getInitialSnapshot(this.#scope, input);
    return { contextKeys: Object.keys(first.context ?? {}), ...this.#describe({}, first) };
  }

  transition(chart: PersistedChart, event: ChartEvent): Transition | FailedTransition {
    const before = this.#restore(chart);
    const after = this.#machine.transition(before, this.#revive(event), this.#scope);
    return this.#describe(before.children, after);
  }

  /** Makes XState's snapshot of a chart. No guard, `assign` or context factory is evaluated. */
  #restore({ snapshot, actors }: PersistedChart): AnyMachineSnapshot {
    const { status, value, historyValue, output } = snapshot;
    const bare = { status, value, historyValue, output, context: {}, children: {} };
    const restored: AnyMachineSnapshot = this.#machine.restoreSnapshot(bare as never, this.#scope);
    for (const [id, actor] of Object.entries(actors))
      restored.children[id] = this.#stub(id, snapshotOf(actor));
    restored.context = this.#revive(snapshot.context);
    this.self.getSnapshot = () => restored;
    return restored;
  }

  /** Copies a value, and turns each stored reference to an actor into a stub. */
  #revive<Value extends Json>(value: Value): Value {
    if (typeof value !== "object" || !value) return value;
    if (Array.isArray(value)) return value.map((item) => this.#revive(item)) as Value;
    if (referenceKey in value)
      return (this.#stubs.get(`${value.id}`) ?? this.#stub(`${value.id}`)) as never;
    const copy: JsonObject = {};
    for (const key of Object.keys(value)) copy[key] = this.#revive(value[key] as Json);
    return copy as Value;
  }

  /** `children` are the actors that the machine had before the transition. */
  #describe(
    children: Record<string, unknown>,
    after: AnyMachineSnapshot,
  ): Transition | FailedTransition {
    if (after.status === "error") return { error: after.error };
    const stoppedRefs = new Set(this.#paramsOf<unknown>("xstate.stopChild"));
    const knownRefs = new Set(Object.values(children));
    const stopped = Object.keys(children).filter((id) => stoppedRefs.has(children[id]));
    const spawned = this.#childrenOf(after).filter(
      (ref) => !knownRefs.has(ref) && !stoppedRefs.has(ref),
    );
    for (const ref of spawned) {
      if (ref.systemId)
        throw new Error('An actor cannot have a "systemId". Address it by its "id".');
      // XState numbers unnamed actors from zero in each process, so a stored actor may have the id.
      const isTaken = ref.id in children && !stopped.includes(ref.id);
      if (ref.id === ref.sessionId && isTaken) ref.id = `x:${uniqueId()}`;
    }
    return {
      snapshot: persist(after),
      stopped,
      spawned: spawned.map(({ id, src, options }) => ({ id, src, input: options.input })),
      actions: this.#actions.map((action) => this.#describeAction(action)).filter((each) => !!each),
    };
  }

  /**
   * Neither source lists every child. A `spawn` inside an `assign` makes no action, and children with
   * no id replace each other in the snapshot.
   */
  #childrenOf(snapshot: AnyMachineSnapshot): SpawnedRef[] {
    const spawns = this.#paramsOf<{ actorRef?: SpawnedRef; src: string }>("xstate.spawnChild");
    const fromActions = spawns.map(({ actorRef, src }) => {
      if (!actorRef) throw new Error(`A spawned actor "${src}" is not in setup({ actors }).`);
      return actorRef;
    });
    return [...new Set([...fromActions, ...Object.values<SpawnedRef>(snapshot.children)])];
  }

  #paramsOf<Params>(type: string): Params[] {
    return this.#actions.filter((each) => each.type === type).map(({ params }) => params as Params);
  }

  #describeAction({ type, params, info, exec }: ExecutableActionObject): ChartAction | undefined {
    switch (type) {
      case "xstate.raise":
      case "xstate.sendTo": {
        const { event, id, delay, to = this.self } = params as SendParams;
        // XState has already handled an event that was raised with no delay.
        if (type === "xstate.raise" && delay === undefined) return undefined;
        return { type: "send", event, id, delay, to: to === this.self ? undefined : to.id };
      }
      case "xstate.cancel":
        return { type: "cancelTimer", id: (params as { sendId: string }).sendId };
      case "xstate.emit":
        return { type: "emit", event: (params as SendParams).event };
      case "xstate.spawnChild":
      case "xstate.stopChild":
        return undefined;
      default:
        return { type: "custom", name: type, run: exec && (() => exec(info, params)) };
    }
  }

  #stub(id: string, snapshot = active): AnyActorRef {
    const actor = createStub(id, snapshot);
    this.#stubs.set(id, actor);
    return actor;
  }
}

/** Returns the stored form of a snapshot. An actor in the context becomes a reference by its `toJSON`. */
function persist(snapshot: AnyMachineSnapshot): PersistedChart["snapshot"] {
  const { status, value, output } = snapshot;
  const context = toJson(snapshot.context, "The context") as JsonObject;
  const historyValue: PersistedChart["snapshot"]["historyValue"] = {};
  for (const [key, states] of Object.entries(snapshot.historyValue))
    historyValue[key] = states.map(({ id }) => ({ id }));
  if (output === undefined) return { status, value, context, historyValue };
  return { status, value, context, historyValue, output: toJson(output, "The output") };
}

/** Returns the ids of the actors that a stored value refers to. */
export function referencesIn(value: Json, ids = new Set<string>()): Set<string> {
  if (isObject(value) && referenceKey in value) ids.add(`${value.id}`);
  else if (typeof value === "object" && value)
    for (const inner of Object.values(value)) referencesIn(inner, ids);
  return ids;
}

/** Reads the `src` that XState makes up for an actor that is written inside an `invoke`. */
export function parseInlineSrc(src: string): { stateId: string; index: number } | undefined {
  const [, index, stateId] = inlineSrc.exec(src) ?? [];
  return stateId === undefined ? undefined : { stateId, index: Number(index) };
}

/** XState does not mark an actor's kind, but only a promise actor is finished by this event. */
export function isPromiseLogic(logic: AnyActorLogic): boolean {
  try {
    const resolved = { type: "xstate.promise.resolve" };
    return logic.transition({ status: "active" }, resolved, {} as never).status === "done";
  } catch {
    return false;
  }
}

/** Makes a transition throw after `limit` microsteps, unless the machine has a lower limit. */
export function limitMicrosteps(machine: AnyStateMachine, limit: number): void {
  const { options = {} } = machine as { options?: { maxIterations?: number } };
  options.maxIterations = Math.min(options.maxIterations ?? Infinity, limit);
}

/** Returns the operator and the operands of a guard that was made by `and`, `or` or `not`. */
export function parseCompoundGuard(
  guard: object,
): { operator: string; guards: unknown[] } | undefined {
  const { name, guards } = guard as Record<string, unknown>;
  // A bundler may have added a number to the name of XState's function.
  return Array.isArray(guards) ? { operator: String(name).replace(/\d+$/, ""), guards } : undefined;
}

function snapshotOf({ chart, call, outcome }: PersistedActor): object {
  if (chart) return chart.snapshot;
  if (outcome && "error" in outcome) return { status: "error", error: outcome.error };
  return call === undefined ? { status: "done", output: outcome?.result } : active;
}

/** Every stub inherits from this one actor, because `createActor` costs a tenth of a transition. */
const stubPrototype = createStubPrototype();

function createStub(id: string, snapshot: object, parent?: AnyActorRef): AnyActorRef {
  const stub = Object.create(stubPrototype);
  stub.id = id;
  stub.ref = stub;
  stub._snapshot = snapshot;
  stub._parent = parent;
  return stub;
}

/** All sessions share this actor and its system, so neither may keep anything that a chart gives it. */
function createStubPrototype(): AnyActorRef {
  const same = <T>(value: T): T => value;
  const logic = { getInitialSnapshot: () => active, transition: same, getPersistedSnapshot: same };
  const actor = createActor(logic as AnyActorLogic);
  const ignore = () => ({ unsubscribe() {} });
  // An event that an action sent to a stub would be neither recorded nor delivered.
  const send = (): never => {
    throw new Error("An action cannot call send(). Use raise(), sendTo() or sendParent().");
  };
  Object.assign(actor.system, { _set() {}, inspect: ignore });
  return Object.assign(actor, { send, subscribe: ignore, on: ignore, start: ignore, stop: ignore });
}
