import type {
  AnyActorLogic,
  AnyActorRef,
  AnyMachineSnapshot,
  AnyStateMachine,
  ExecutableActionObject,
} from "xstate";
import { uniqueId } from "../../protocol/call-id.ts";
import { type Failure, LogosError, messageOf, toError, toFailure } from "../../protocol/errors.ts";
import { isObject, toJson } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import {
  type ActorPath,
  actorsIn,
  type ChartEvent,
  describeState,
  markTimerFired,
  type PersistedActor,
  type PersistedChart,
  type PersistedRootChart,
} from "../../store/chart/persisted-chart.ts";
import {
  type CompiledChart,
  inputDigestOf,
  isMachine,
  logicOf,
  maxMicrosteps,
  statesAt,
} from "./compile.ts";
import { PureScope, referencesIn } from "./xstate-adapter.ts";

/** One machine in the tree, with its record. */
export type MachineNode = {
  machine: AnyStateMachine;
  chart: PersistedChart;
  parent?: MachineNode;
  id?: string;
};

/** A promise actor that the move has started. Whoever runs it gives `actor` its `call`. */
export type StartedActor = {
  id: string;
  actor: PersistedActor;
  logic: AnyActorLogic;
  input: unknown;
};

type Sending = { event: unknown; id?: string; delay?: unknown; to?: AnyActorRef };
type Spawned = AnyActorRef & { src: unknown; systemId?: string; options: { input?: unknown } };

/** It takes only the transitions that need no event. */
export const noEvent: ChartEvent = { type: "xstate.init" };

const maxNesting = 16;
/** Of actors, and of timers, in one machine. */
const maxItems = 1024;

/**
 * What events do to a recorded chart, as data: nothing has been run. It starts from the record,
 * never from a live actor, so a chart behaves the same whether or not its process was replaced.
 * A method that throws leaves the move unfit to be committed.
 */
export class Macrostep {
  readonly compiled: CompiledChart;
  /** Plain actions, to be run once the move is committed. */
  readonly actions: (() => void)[] = [];
  readonly emitted: ChartEvent[] = [];
  readonly root: MachineNode & { chart: PersistedRootChart };
  readonly #started: StartedActor[] = [];
  readonly #mail: [to: MachineNode, ChartEvent][] = [];
  readonly #now = Date.now();

  /** With no record, the chart begins, from `input`. */
  constructor(compiled: CompiledChart, from: PersistedRootChart | null, input?: unknown) {
    const { machine, digest, version } = compiled;
    this.compiled = compiled;
    const chart = from ? copyOf(from) : { ...blank(), digest, version, accepts: [] };
    this.root = { machine, chart };
    if (from) return;
    this.#begin(this.root, input);
    this.deliverQueued();
  }

  get chart(): PersistedRootChart {
    return this.root.chart;
  }

  /** Those that a later transition of the same move has not stopped again. */
  get started(): StartedActor[] {
    const running = new Set(actorsIn(this.chart).map(({ actor }) => actor));
    return this.#started.filter(({ actor }) => running.has(actor));
  }

  /** The record to commit. */
  toPersisted(): PersistedRootChart {
    const { machine, chart } = this.root;
    const active =
      chart.snapshot.status === "active" ? statesAt(machine.root, chart.snapshot.value) : [];
    const types = active.flatMap(({ transitions }) => [...transitions.keys()]);
    chart.accepts = [...new Set(types)].filter((type) => !type.startsWith("xstate."));
    return toJson(chart, "The statechart's record") as PersistedRootChart;
  }

  can(event: ChartEvent): boolean {
    const { machine, chart } = this.root;
    if (chart.snapshot.status !== "active") return false;
    try {
      const scope = new PureScope(machine);
      return machine.getTransitionData(scope.restore(chart), scope.revive(event)).length > 0;
    } catch (error) {
      throw blame(error, this.root, event);
    }
  }

  send(event: ChartEvent, to: MachineNode = this.root): void {
    this.#mail.push([to, event]);
    this.deliverQueued();
  }

  /** Marks an actor as finished, and gives the function that sends its outcome. */
  completeActor({ path, id }: ActorPath, outcome: Outcome): () => void {
    this.#finishActor(this.nodeAt(path), id, outcome);
    return () => this.deliverQueued();
  }

  /** Marks a timer as having rung, and gives the function that sends its event. */
  takeTimer({ path, id }: ActorPath): () => void {
    const node = this.nodeAt(path);
    const timer = node.chart.timers[id];
    if (!timer) return () => {};
    markTimerFired(node.chart, id);
    return () => {
      this.#post(node, timer.to, timer.event);
      this.deliverQueued();
    };
  }

  nodeAt(path: string[]): MachineNode {
    return path.reduce<MachineNode>((node, id) => this.childOf(node, id) ?? node, this.root);
  }

  childOf(parent: MachineNode, id: string): MachineNode | undefined {
    const { src = "", chart } = parent.chart.actors[id] ?? {};
    const machine = chart && logicOf(parent.machine, src);
    return chart && isMachine(machine) ? { machine, chart, parent, id } : undefined;
  }

  startActor(node: MachineNode, id: string, src: unknown, input: unknown): void {
    const { machine, chart } = node;
    const logic = typeof src === "string" ? logicOf(machine, src) : undefined;
    if (typeof src !== "string" || !logic) {
      const named = typeof src === "string" ? `"${src}" is not in` : "must be named in";
      throw new Error(`A spawned actor ${named} setup({ actors }).`);
    }
    const invokes = statesAt(machine.root, chart.snapshot.value).flatMap(({ invoke }) => invoke);
    const invoke = invokes.find((each) => each.id === id);
    const actor: PersistedActor = { src, invoked: invoke && inputDigestOf(invoke) };
    if (chart.actors[id]?.chart || chart.actors[id]?.call !== undefined)
      throw new Error(`An actor with the id "${id}" is running already.`);
    chart.actors[id] = actor;
    if (Object.keys(chart.actors).length > maxItems)
      throw new Error(`It has over ${maxItems} actors running.`);
    if (!isMachine(logic)) {
      actor.call = "";
      this.#started.push({ id, actor, logic, input });
      return;
    }
    if (depthOf(node) >= maxNesting) throw new Error(`Machines nest only ${maxNesting} deep.`);
    actor.chart = blank();
    this.#begin({ machine: logic, chart: actor.chart, parent: node, id }, input);
  }

  startTimer(
    { chart }: MachineNode,
    id: string,
    event: ChartEvent,
    delay: unknown,
    to?: string,
  ): void {
    if (typeof delay !== "number" || !Number.isFinite(delay))
      throw new Error(`The delay of ${event.type} is ${delay}, and not a number of milliseconds.`);
    chart.timers[id] = {
      since: this.#now,
      at: this.#now + Math.max(0, Math.ceil(delay)),
      event,
      to,
    };
    if (Object.keys(chart.timers).length > maxItems)
      throw new Error(`It has over ${maxItems} timers running.`);
  }

  /** Sends each event that the machines have for each other, until they have none. */
  deliverQueued(): void {
    for (let sent = 0; ; sent += 1) {
      const [to, event] = this.#mail.shift() ?? [];
      if (!to || !event) return;
      if (sent >= maxMicrosteps) throw blame("Its machines send events for ever.", to, event);
      if (to.chart.snapshot.status !== "active" || !isAttached(to)) continue;
      this.transition(to, event, (scope) => {
        const before = scope.restore(to.chart);
        return [before.children, to.machine.transition(before, scope.revive(event), scope.scope)];
      });
    }
  }

  /** A machine's failure is its parent's to handle, as a failed promise's is. */
  transition(
    node: MachineNode,
    event: ChartEvent,
    compute: (scope: PureScope) => [children: object, after: AnyMachineSnapshot],
  ): void {
    const { machine, chart, parent, id = "" } = node;
    try {
      const scope = new PureScope(machine, node.id, parent && addressOf(parent));
      const [children, after] = compute(scope);
      if (after.status === "error")
        throw isFailure(after.error) ? toError(after.error) : after.error;
      this.#absorb(node, scope, children, after);
    } catch (error) {
      if (!parent) throw blame(error, node, event);
      this.#finishActor(parent, id, { error: toFailure(blame(error, node, event)) });
      return;
    }
    if (chart.snapshot.status === "active") return;
    Object.assign(chart, { actors: {}, timers: {} });
    if (parent) this.#finishActor(parent, id, { result: chart.snapshot.output ?? null });
  }

  #begin(node: MachineNode, input: unknown): void {
    this.transition(node, noEvent, ({ scope }) => {
      const first: AnyMachineSnapshot = node.machine.getInitialSnapshot(scope, input);
      node.chart.fields = Object.keys(first.context ?? {});
      return [{}, first];
    });
  }

  #absorb(node: MachineNode, scope: PureScope, had: object, after: AnyMachineSnapshot): void {
    const { chart } = node;
    const paramsOf = <T>(type: string): T[] =>
      scope.actions.flatMap((action) => (action.type === type ? [action.params as T] : []));
    const stopped = new Set(paramsOf<unknown>("xstate.stopChild"));
    const known = new Set(Object.values(had));
    // `spawn` in an `assign` makes no action, and children with no id hide each other.
    const refs = new Set([
      ...paramsOf<{ actorRef?: Spawned; src: string }>("xstate.spawnChild").map(
        ({ actorRef, src }) => {
          if (!actorRef) throw new Error(`A spawned actor "${src}" is not in setup({ actors }).`);
          return actorRef;
        },
      ),
      ...Object.values<Spawned>(after.children),
    ]);
    for (const [id, ref] of Object.entries(had)) if (stopped.has(ref)) delete chart.actors[id];
    const spawned = [...refs].filter((ref) => !known.has(ref) && !stopped.has(ref));
    for (const ref of spawned) {
      if (ref.systemId)
        throw new Error('An actor cannot have a "systemId". Address it by its "id".');
      // XState numbers them from zero in each process.
      if (ref.id === ref.sessionId && ref.id in chart.actors) ref.id = `x:${uniqueId()}`;
    }
    chart.snapshot = scope.record(after);
    this.#forgetFinished(chart);
    if (after.status === "active")
      for (const ref of spawned) this.startActor(node, ref.id, ref.src, ref.options.input);
    for (const action of scope.actions) this.#take(node, scope, action);
  }

  #take(node: MachineNode, { scope }: PureScope, action: ExecutableActionObject): void {
    const { type, params, info, exec } = action;
    if (type === "xstate.raise" || type === "xstate.sendTo") {
      const { event: given, id = uniqueId(), delay, to = scope.self } = params as Sending;
      // Raised with no delay, it was handled within the transition.
      if (type === "xstate.raise" && delay === undefined) return;
      const event = toJson(given, "The event") as ChartEvent;
      const target = to === scope.self ? undefined : to.id;
      if (delay === undefined) this.#post(node, target, event);
      else this.startTimer(node, id, event, delay, target);
    } else if (type === "xstate.cancel") {
      delete node.chart.timers[(params as { sendId: string }).sendId];
    } else if (type === "xstate.emit") {
      const event = toJson((params as Sending).event, "The emitted event") as ChartEvent;
      if (event.type === "reply" && typeof event.text !== "string")
        throw new Error('A reply is { type: "reply", text }.');
      this.emitted.push(event);
    } else if (type !== "xstate.spawnChild" && type !== "xstate.stopChild") {
      if (!exec) throw new Error(`The action "${type}" is not in setup({ actions }).`);
      this.actions.push(() => exec(info, params));
    }
  }

  /** An id is looked for among the sender's children, then further and further up. */
  #post(from: MachineNode, to: string | undefined, event: ChartEvent): void {
    for (let near: MachineNode | undefined = from; near; near = near.parent) {
      const target =
        to === undefined ? near : (this.childOf(near, to) ?? (addressOf(near) === to && near));
      if (target) this.#mail.push([target, event]);
      if (target) return;
    }
  }

  #forgetFinished({ actors, snapshot }: PersistedChart): void {
    const finished = Object.entries(actors).filter(([, { outcome }]) => outcome);
    const referred = finished.length > 0 ? referencesIn(snapshot.context) : undefined;
    for (const [id, actor] of finished.filter(([each]) => !referred?.has(each))) {
      if (actor.invoked) delete actor.outcome;
      else delete actors[id];
    }
  }

  #finishActor(node: MachineNode, id: string, outcome: Outcome): void {
    const { actors } = node.chart;
    const { src = "", invoked } = actors[id] ?? {};
    actors[id] = {
      src,
      invoked,
      outcome: "error" in outcome ? { error: outcome.error } : { result: outcome.result },
    };
    this.#forgetFinished(node.chart);
    const event: ChartEvent =
      "error" in outcome
        ? { type: `xstate.error.actor.${id}`, actorId: id, error: outcome.error }
        : { type: `xstate.done.actor.${id}`, actorId: id, output: outcome.result };
    this.#mail.push([node, event]);
  }
}

/** Several times as fast as `structuredClone`, on JSON. */
function copyOf<Value>(value: Value): Value {
  if (typeof value !== "object" || !value) return value;
  if (Array.isArray(value)) return value.map(copyOf) as Value;
  const copy = { ...value };
  for (const key in copy) copy[key] = copyOf(copy[key]);
  return copy;
}

function blank(): PersistedChart {
  const snapshot = { status: "active", value: {}, context: {}, historyValue: {} };
  return { snapshot, actors: {}, timers: {}, fields: [] };
}

function addressOf({ id, machine }: MachineNode): string {
  return id ?? machine.id;
}

function depthOf({ parent }: MachineNode): number {
  return parent ? depthOf(parent) + 1 : 0;
}

function isAttached({ parent, chart, id = "" }: MachineNode): boolean {
  return !parent || (parent.chart.actors[id]?.chart === chart && isAttached(parent));
}

function isFailure(error: unknown): error is Failure {
  return isObject(error) && !(error instanceof Error) && typeof error.code === "string";
}

/** A step's own failure is passed on as it is. Anything else is the chart's. */
function blame(error: unknown, { chart }: MachineNode, { type }: ChartEvent): LogosError {
  if (error instanceof LogosError && type.startsWith("xstate.error.")) return error;
  const state = describeState(chart.snapshot.value);
  const when = state ? `in state "${state}", on ${type}` : "as it began";
  return new LogosError("agent_failed", `The statechart failed ${when}: ${messageOf(error)}`);
}
