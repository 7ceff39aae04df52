// Everything that Logos needs of XState beyond its documented API. `Macrostep` and `compileChart` call
// this file, and see only plain data. package.json pins XState's minor version, and
// test/charts/xstate-adapter.unit.test.ts fails if any of these internals change.

import {
  type AnyActorLogic,
  type AnyActorRef,
  type AnyActorScope,
  type AnyMachineSnapshot,
  type AnyStateMachine,
  type AnyStateNode,
  type AnyTransitionDefinition,
  createActor,
  type ExecutableActionObject,
} from "xstate";
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError } from "../../protocol/errors.ts";
import { isObject, type Json, type JsonObject, toJson } from "../../protocol/json.ts";
import type {
  ChartEvent,
  PersistedActor,
  PersistedChart,
} from "../../store/chart/persisted-chart.ts";

/** An actor as a reference names it. `path` leads to it from the root, and format 1 has none. */
export type Address = { id: string; path?: string[] };

/** An actor that an action names. If this transition made it, `spawned` is its place in that list. */
export type Target = Address & { spawned?: number };

/** What a transition asks for, in the order in which XState was asked. */
export type ChartAction =
  /** `isAssigned` means that the actor was spawned inside an `assign`, and not by an action. */
  | { type: "start"; to: Target; isAssigned: boolean }
  | { type: "stop"; to: Target }
  | { type: "send"; to: Target; event: unknown; id?: string; delay?: unknown }
  | { type: "cancelTimer"; id: string }
  | { type: "emit"; event: unknown }
  /** An action of the author's. It has no `run` if the machine's `setup` lacks that name. */
  | { type: "custom"; name: string; action?: object; run?: () => void };

/** A transition of the machine that was taken. `isRaised` means that its own action had raised the event. */
export type Taken = { definition: AnyTransitionDefinition; isRaised: boolean };

export interface Transition {
  snapshot: PersistedChart["snapshot"];
  /** Every actor that was made, even one that was stopped again. */
  spawned: { id: string; src: unknown; input: unknown }[];
  /** The places in `spawned` of the actors in the snapshot's `children`, in the order that it has them. */
  children: number[];
  actions: ChartAction[];
  /** The types of the events, sent or raised, that no transition took. */
  ignored: string[];
  taken: Taken[];
}

/** A transition that put the machine in XState's `error` status. */
export type FailedTransition = { error: unknown };

/** Where a machine is among the actors of its chart. */
export interface Place {
  self: Required<Address>;
  parent?: Address;
  /** Finds the actor that a stored reference names, unless it has been stopped. */
  find(address: Address): (Required<Address> & { record: PersistedActor }) | undefined;
}

type Ref = AnyActorRef & Address;
type SpawnedRef = Ref & { src: unknown; systemId?: string; options: { input?: unknown } };
type SendParams = { event: ChartEvent; id?: string; delay?: unknown; to?: Ref };
type Inspected = {
  type: string;
  actorRef: SpawnedRef;
  event: ChartEvent;
  _transitions: AnyTransitionDefinition[];
};

/** The event with which XState starts a machine. Sent later, it takes only eventless transitions. */
export const initEvent: ChartEvent = { type: "xstate.init" };

/** The address of the session that started a sub-agent. It is XState's name for a parent. */
export const parentSession: Address = { id: "#_parent" };

/** The key by which XState marks a reference to an actor in JSON. */
const referenceKey = "xstate$$type";
const active: object = Object.freeze({ status: "active" });
const stopped: object = Object.freeze({ status: "stopped" });
const inlineSrc = /^xstate\.invoke\.(\d+)\.(.*)/s;

/**
 * Computes one transition of one machine. Every actor that XState sees is a stub that is never
 * started, and actions are only collected, so the transition has no effect.
 */
export class PureScope {
  readonly #machine: AnyStateMachine;
  readonly #place: Place;
  readonly #scope: AnyActorScope;
  /** XState fills in some of an action's params later, so each is described only at the end. */
  readonly #actions: (ExecutableActionObject | ChartAction)[] = [];
  readonly #spawned: SpawnedRef[] = [];
  readonly #places = new Map<Ref, number>();
  readonly #ignored: string[] = [];
  readonly #taken: Taken[] = [];
  /** The events that were raised with no delay, and that the machine has not come to yet. */
  readonly #raised: ChartEvent[] = [];
  /** One stub for each actor, so that a chart can compare references. */
  readonly #stubs = new Map<PersistedActor | string, Ref>();
  #actors: PersistedChart["actors"] = {};

  constructor(
    machine: AnyStateMachine,
    place: Place = { self: { id: machine.id, path: [] }, find: () => undefined },
  ) {
    const self = createStub(place.self, active);
    const system = Object.create(self.system);
    system._sendInspectionEvent = (event: Inspected) => this.#inspect(event);
    Object.assign(self, { system, _parent: place.parent && this.#stubAt(place.parent, place) });
    this.#machine = machine;
    this.#place = place;
    this.#scope = {
      self,
      id: self.id,
      sessionId: self.sessionId,
      system,
      logger: console.log,
      // No built-in action is executed, so only a `spawn` inside an `assign` defers anything.
      defer: () => {
        const to = this.#targetOf(this.#spawned.at(-1) as Ref);
        this.#actions.push({ type: "start", to, isAssigned: true });
      },
      emit() {},
      stopChild() {},
      actionExecutor: (action) => {
        const { event, delay } = (action.params ?? {}) as SendParams;
        if (action.type === "xstate.raise" && delay === undefined) this.#raised.push(event);
        else this.#actions.push(action);
      },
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
    return { contextKeys: Object.keys(first.context ?? {}), ...this.#describe(first) };
  }

  transition(chart: PersistedChart, event: ChartEvent): Transition | FailedTransition {
    const before = this.#restore(chart);
    return this.#describe(this.#machine.transition(before, this.#revive(event), this.#scope));
  }

  /** Makes XState's snapshot of a chart. No guard, `assign` or context factory is evaluated. */
  #restore({ snapshot, actors }: PersistedChart): AnyMachineSnapshot {
    const { status, value, historyValue, order, output } = snapshot;
    const bare = { status, value, output, context: {}, children: {} };
    const restored: AnyMachineSnapshot = this.#machine.restoreSnapshot(bare as never, this.#scope);
    // XState's own restore would forget a state whose id or key has a dot in it.
    const idMap = idMapOf(this.#machine);
    for (const [history, states] of Object.entries(historyValue))
      Object.assign(restored.historyValue, {
        [history]: states.flatMap(({ id }) => idMap.get(id) ?? []),
      });
    const all = order && [...idMap.values()];
    if (all) restored._nodes = order.map((nth) => all[nth] as AnyStateNode);
    this.#actors = actors;
    for (const [id, record] of Object.entries(actors))
      restored.children[id] = this.#stubOf({ id, path: [...this.#place.self.path, id] }, record);
    restored.context = this.#revive(snapshot.context);
    this.self.getSnapshot = () => restored;
    return restored;
  }

  /** Copies a value, and turns each stored reference to an actor into a stub. */
  #revive<Value extends Json>(value: Value): Value {
    if (typeof value !== "object" || !value) return value;
    if (Array.isArray(value)) return value.map((item) => this.#revive(item)) as Value;
    if (referenceKey in value) return this.#stubAt(value as Address, this.#place) as never;
    const copy: JsonObject = {};
    for (const key of Object.keys(value)) copy[key] = this.#revive(value[key] as Json);
    return copy as Value;
  }

  #stubAt(address: Address, place: Place): Ref {
    const found = place.find(address);
    const { length } = place.self.path;
    if (found?.path.length === length && found.path.every((id, i) => id === place.self.path[i]))
      return this.self;
    return this.#stubOf(found ?? address, found?.record);
  }

  #stubOf(address: Address, record: PersistedActor | undefined): Ref {
    const key = record ?? address.id;
    const missing = address.id === parentSession.id ? active : stopped;
    const stub = this.#stubs.get(key) ?? createStub(address, record ? snapshotOf(record) : missing);
    this.#stubs.set(key, stub);
    return stub;
  }

  /** XState reports each actor that it makes, and each microstep, to its system's inspectors. */
  #inspect({ type, actorRef, event, _transitions: taken }: Inspected): void {
    if (type === "@xstate.actor" && actorRef._parent === this.self) this.#adopt(actorRef);
    if (type !== "@xstate.microstep" || actorRef !== this.self) return;
    const isEventless = taken[0]?.eventType === "";
    const isRaised = !isEventless && event === this.#raised[0];
    if (isRaised) this.#raised.shift();
    for (const definition of taken) this.#taken.push({ definition, isRaised });
    if (taken.length === 0) this.#ignored.push(event.type);
  }

  #adopt(ref: SpawnedRef): void {
    // XState numbers unnamed actors from zero in each process, so a stored actor may have the id.
    if (ref.id === ref.sessionId && ref.id in this.#actors) ref.id = `x:${uniqueId()}`;
    Object.assign(ref, { path: [...this.#place.self.path, ref.id], send, toJSON });
    this.#places.set(ref, this.#spawned.push(ref) - 1);
  }

  #describe(after: AnyMachineSnapshot): Transition | FailedTransition {
    if (after.status === "error") return { error: after.error };
    if (this.#spawned.some(({ systemId }) => systemId))
      throw new Error('An actor cannot have a "systemId". Address it by its "id".');

    return {
      snapshot: persist(after),
      spawned: this.#spawned.map(({ id, src, options }) => ({ id, src, input: options.input })),
      children: Object.values<Ref>(after.children).flatMap((ref) => this.#places.get(ref) ?? []),
      actions: this.#actions.flatMap((each) =>
        "info" in each ? this.#describeAction(each) : each,
      ),
      ignored: [...this.#ignored, ...this.#raised.map(({ type }) => type)],
      taken: this.#taken,
    };
  }

  #describeAction({ type, params, info, exec }: ExecutableActionObject): ChartAction | [] {
    switch (type) {
      case "xstate.raise":
      case "xstate.sendTo": {
        const { event, id, delay, to = this.self } = params as SendParams;
        return { type: "send", event, id, delay, to: this.#targetOf(to) };
      }
      case "xstate.cancel":
        return { type: "cancelTimer", id: (params as { sendId: string }).sendId };
      case "xstate.emit":
        return { type: "emit", event: (params as SendParams).event };
      case "xstate.spawnChild": {
        const { actorRef, src } = params as { actorRef?: Ref; src: string };
        if (!actorRef) throw new Error(`A spawned actor "${src}" is not in setup({ actors }).`);
        return { type: "start", to: this.#targetOf(actorRef), isAssigned: false };
      }
      case "xstate.stopChild":
        return params ? { type: "stop", to: this.#targetOf(params as Ref) } : [];
      default:
        return {
          type: "custom",
          name: type,
          action: exec,
          run: exec && (() => exec(info, params)),
        };
    }
  }

  #targetOf(ref: Ref): Target {
    return { id: ref.id, path: ref.path, spawned: this.#places.get(ref) };
  }
}

/** Returns the stored form of a snapshot. An actor in the context becomes a reference by its `toJSON`. */
function persist(snapshot: AnyMachineSnapshot): PersistedChart["snapshot"] {
  const { status, value, output, _nodes: states } = snapshot;
  const context = toJson(snapshot.context, "The context") as JsonObject;
  const persisted: PersistedChart["snapshot"] = { status, value, context, historyValue: {} };
  for (const [key, remembered] of Object.entries(snapshot.historyValue))
    persisted.historyValue[key] = remembered.map(({ id }) => ({ id }));
  if (needsOrder(snapshot.machine)) persisted.order = states.map(({ order }) => order);
  if (output !== undefined) persisted.output = toJson(output, "The output");
  return persisted;
}

/** The machine's states by id. A state's `order` is its place here, unless two states share an id. */
function idMapOf(machine: AnyStateMachine): Map<string, AnyStateNode> {
  return (machine as unknown as { idMap: Map<string, AnyStateNode> }).idMap;
}

function needsOrder(machine: AnyStateMachine): boolean {
  const states = [...idMapOf(machine).values()];
  return (
    states.some(({ type }) => type === "parallel") &&
    states.every(({ order }, nth) => order === nth)
  );
}

/** Whether a machine runs inside another, and not as a session's chart. */
export function isNested(self: AnyActorRef): boolean {
  return self._parent !== undefined && self._parent.id !== parentSession.id;
}

/** Returns the ids of the actors that a stored value refers to. */
export function referencesIn(value: Json, ids = new Set<string>()): Set<string> {
  if (isObject(value) && referenceKey in value) ids.add(`${value.id}`);
  else if (typeof value === "object" && value)
    for (const inner of Object.values(value)) referencesIn(inner, ids);
  return ids;
}

/** Throws if a value that is to go to another session refers to an actor, which only this one knows. */
export function assertNoReferences(value: Json, what: string): void {
  if (referencesIn(value).size === 0) return;
  const advice = "Use sendTo() with the step's id, and sendParent().";
  throw new LogosError("agent_failed", `${what} refers to an actor of this session. ${advice}`);
}

/** Whether XState made up this id, for an actor that the chart gave none. */
export function isGeneratedId(id: string): boolean {
  return /^(\d+\.\D|x:)/.test(id);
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

function createStub({ id, path }: Address, snapshot: object): Ref {
  const stub = Object.create(stubPrototype);
  stub.id = id;
  stub.path = path;
  stub.ref = stub;
  stub._snapshot = snapshot;
  return stub;
}

/** All sessions share this actor and its system, so neither may keep anything that a chart gives it. */
function createStubPrototype(): AnyActorRef {
  const same = <T>(value: T): T => value;
  const logic = { getInitialSnapshot: () => active, transition: same, getPersistedSnapshot: same };
  const actor = createActor(logic as AnyActorLogic);
  const ignore = () => ({ unsubscribe() {} });
  Object.assign(actor.system, { _set() {}, inspect: ignore });
  const inert = { subscribe: ignore, on: ignore, start: ignore, stop: ignore };
  return Object.assign(actor, { send, toJSON, ...inert });
}

/** An event that an action sent through a reference would be neither recorded nor delivered. */
function send(): never {
  throw new Error("An action cannot call send(). Use raise(), sendTo() or sendParent().");
}

function toJSON(this: Address): object {
  return { [referenceKey]: 1, id: this.id, path: this.path };
}
