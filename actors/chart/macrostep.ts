// Computes what an event does to a persisted chart, and runs nothing. The result is the next chart, the
// actors to start, and the actions to run once it is committed. Every macrostep begins from the stored
// chart and never from a live actor, so a chart behaves the same after its process is replaced.
import type { AnyActorLogic, AnyStateMachine } from "xstate";
import { uniqueId } from "../../protocol/call-id.ts";
import { type Failure, LogosError, messageOf, toError, toFailure } from "../../protocol/errors.ts";
import { copyJson, isObject, toJson } from "../../protocol/json.ts";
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
import {
  type ChartAction,
  type FailedTransition,
  initEvent,
  PureScope,
  referencesIn,
  type Transition,
} from "./xstate-adapter.ts";

/** One machine in a chart's tree of machines, with its persisted state. */
export type MachineNode = {
  machine: AnyStateMachine;
  chart: PersistedChart;
  parent?: MachineNode;
  id?: string;
};

/** A promise actor that the macrostep has started. Whoever will run it must set `actor.call`. */
export type StartedActor = {
  id: string;
  actor: PersistedActor;
  logic: AnyActorLogic;
  input: unknown;
};

const maxNesting = 16;
/** The limit on one machine's actors, and also on its timers. */
const maxItems = 1024;

/** If any method throws, the macrostep is half made and must not be committed. */
export class Macrostep {
  /** The author's plain actions, to be run once the macrostep is committed. */
  readonly actions: (() => void)[] = [];
  readonly emitted: ChartEvent[] = [];
  readonly root: MachineNode & { chart: PersistedRootChart };
  readonly #started: StartedActor[] = [];
  readonly #queue: [to: MachineNode, ChartEvent][] = [];
  readonly #now = Date.now();

  /** Works on a copy of `from`. If that is null, the chart enters its initial state. */
  constructor({ machine, digest, version }: CompiledChart, from: PersistedRootChart | null) {
    const chart = from
      ? copyJson(from)
      : Object.assign(emptyChart(), { digest, version, accepts: [] });
    this.root = { machine, chart };
    if (from) return;
    this.#startMachine(this.root, undefined);
    this.deliverQueued();
  }

  get chart(): PersistedRootChart {
    return this.root.chart;
  }

  /** The promise actors that were started, leaving out any that a later transition stopped again. */
  get started(): StartedActor[] {
    const running = new Set(actorsIn(this.chart).map(({ actor }) => actor));
    return this.#started.filter(({ actor }) => running.has(actor));
  }

  /** Brings `accepts` up to date, and returns the chart to commit. */
  toPersisted(): PersistedRootChart {
    const { machine, chart } = this.root;
    const active =
      chart.snapshot.status === "active" ? statesAt(machine.root, chart.snapshot.value) : [];
    const types = new Set<string>();
    for (const { transitions } of active)
      for (const type of transitions.keys()) if (!type.startsWith("xstate.")) types.add(type);
    chart.accepts = [...types];
    return toJson(chart, "The statechart's record") as PersistedRootChart;
  }

  can(event: ChartEvent): boolean {
    const { machine, chart } = this.root;
    if (chart.snapshot.status !== "active") return false;
    try {
      return new PureScope(machine).accepts(chart, event);
    } catch (error) {
      throw chartError(error, this.root, event);
    }
  }

  send(event: ChartEvent, to: MachineNode = this.root): void {
    this.#queue.push([to, event]);
    this.deliverQueued();
  }

  /** Marks an actor as finished, and queues its outcome for `deliverQueued`. */
  completeActor({ path, id }: ActorPath, outcome: Outcome): void {
    this.#finishActor(this.nodeAt(path), id, outcome);
  }

  /** Marks a timer as fired, queues its event for `deliverQueued`, and returns that event. */
  fireTimer({ path, id }: ActorPath): ChartEvent {
    const node = this.nodeAt(path);
    const { to, event } = node.chart.timers[id] as PersistedChart["timers"][string];
    markTimerFired(node.chart, id);
    this.#enqueue(node, to, event);
    return event;
  }

  /** Delivers the queued events, and those that the machines then send, until none is left. */
  deliverQueued(): void {
    for (let sent = 0; ; sent += 1) {
      const [to, event] = this.#queue.shift() ?? [];
      if (!to || !event) return;
      if (sent >= maxMicrosteps) throw chartError("Its machines send events for ever.", to, event);
      if (to.chart.snapshot.status === "active" && isAttached(to))
        this.#transition(to, event, (scope) => scope.transition(to.chart, event));
    }
  }

  nodeAt(path: string[]): MachineNode {
    return path.reduce<MachineNode>((node, id) => this.childOf(node, id) ?? node, this.root);
  }

  childOf(parent: MachineNode, id: string): MachineNode | undefined {
    const { src = "", chart } = parent.chart.actors[id] ?? {};
    const machine = chart && logicOf(parent.machine, src);
    return chart && isMachine(machine) ? { machine, chart, parent, id } : undefined;
  }

  /** A machine enters its initial state at once. A promise actor is only added to `started`. */
  startActor(node: MachineNode, id: string, src: unknown, input: unknown): void {
    const { machine, chart } = node;
    const logic = typeof src === "string" ? logicOf(machine, src) : undefined;
    if (typeof src !== "string" || !logic) {
      const named = typeof src === "string" ? `"${src}" is not in` : "must be named in";
      throw new Error(`A spawned actor ${named} setup({ actors }).`);
    }
    let invoke: { input?: unknown } | undefined;
    for (const state of statesAt(machine.root, chart.snapshot.value))
      invoke ??= state.invoke.find((each) => each.id === id);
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
    actor.chart = emptyChart();
    this.#startMachine({ machine: logic, chart: actor.chart, parent: node, id }, input);
  }

  startTimer(node: MachineNode, id: string, event: ChartEvent, delay: unknown, to?: string): void {
    const { timers } = node.chart;
    if (typeof delay !== "number" || !Number.isFinite(delay))
      throw new Error(`The delay of ${event.type} is ${delay}, and not a number of milliseconds.`);
    timers[id] = { since: this.#now, at: this.#now + Math.max(0, Math.ceil(delay)), event, to };
    if (Object.keys(timers).length > maxItems)
      throw new Error(`It has over ${maxItems} timers running.`);
  }

  #startMachine(node: MachineNode, input: unknown): void {
    this.#transition(node, initEvent, (scope) => {
      const first = scope.start(input);
      if ("contextKeys" in first) node.chart.fields = first.contextKeys;
      return first;
    });
  }

  /** A nested machine that fails or finishes is reported to its parent, as a promise actor is. */
  #transition(
    node: MachineNode,
    event: ChartEvent,
    compute: (scope: PureScope) => Transition | FailedTransition,
  ): void {
    const { machine, chart, parent, id = "" } = node;
    try {
      const transition = compute(new PureScope(machine, node.id, parent && addressOf(parent)));
      if ("error" in transition)
        throw isFailure(transition.error) ? toError(transition.error) : transition.error;
      this.#apply(node, transition);
    } catch (error) {
      if (!parent) throw chartError(error, node, event);
      this.#finishActor(parent, id, { error: toFailure(chartError(error, node, event)) });
      return;
    }
    if (chart.snapshot.status === "active") return;
    Object.assign(chart, { actors: {}, timers: {} });
    if (parent) this.#finishActor(parent, id, { result: chart.snapshot.output ?? null });
  }

  #apply(node: MachineNode, { snapshot, stopped, spawned, actions }: Transition): void {
    const { chart } = node;
    for (const id of stopped) delete chart.actors[id];
    chart.snapshot = snapshot;
    dropFinishedActors(chart);
    if (snapshot.status === "active")
      for (const { id, src, input } of spawned) this.startActor(node, id, src, input);
    for (const action of actions) this.#collect(node, action);
  }

  #collect(node: MachineNode, action: ChartAction): void {
    switch (action.type) {
      case "send": {
        const { id = uniqueId(), delay, to } = action;
        const event = toJson(action.event, "The event") as ChartEvent;
        if (delay === undefined) this.#enqueue(node, to, event);
        else this.startTimer(node, id, event, delay, to);
        break;
      }
      case "cancelTimer":
        delete node.chart.timers[action.id];
        break;
      case "emit": {
        const event = toJson(action.event, "The emitted event") as ChartEvent;
        if (event.type === "reply" && typeof event.text !== "string")
          throw new Error('A reply is { type: "reply", text }.');
        this.emitted.push(event);
        break;
      }
      case "custom":
        if (!action.run)
          throw new Error(`The action "${action.name}" is not in setup({ actions }).`);
        this.actions.push(action.run);
    }
  }

  /** Looks for the id `to` among the sender's children, and then in each ancestor in turn. */
  #enqueue(from: MachineNode, to: string | undefined, event: ChartEvent): void {
    for (let node: MachineNode | undefined = from; node; node = node.parent) {
      const target =
        to === undefined ? node : (this.childOf(node, to) ?? (addressOf(node) === to && node));
      if (!target) continue;
      this.#queue.push([target, event]);
      return;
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
    dropFinishedActors(node.chart);
    const event: ChartEvent =
      "error" in outcome
        ? { type: `xstate.error.actor.${id}`, actorId: id, error: outcome.error }
        : { type: `xstate.done.actor.${id}`, actorId: id, output: outcome.result };
    this.#queue.push([node, event]);
  }
}

/** Drops each outcome that the context does not refer to. An invoked actor itself stays with its state. */
function dropFinishedActors({ actors, snapshot }: PersistedChart): void {
  const finished = Object.entries(actors).filter(([, { outcome }]) => outcome);
  const referred = finished.length > 0 ? referencesIn(snapshot.context) : undefined;
  for (const [id, actor] of finished.filter(([each]) => !referred?.has(each))) {
    if (actor.invoked) delete actor.outcome;
    else delete actors[id];
  }
}

function emptyChart(): PersistedChart {
  const snapshot = { status: "active", value: {}, context: {}, historyValue: {} };
  return { snapshot, actors: {}, timers: {}, fields: [] };
}

function addressOf({ id, machine }: MachineNode): string {
  return id ?? machine.id;
}

function depthOf({ parent }: MachineNode): number {
  return parent ? depthOf(parent) + 1 : 0;
}

/** Whether the machine is still in the tree. An earlier transition may have stopped it. */
function isAttached({ parent, chart, id = "" }: MachineNode): boolean {
  return !parent || (parent.chart.actors[id]?.chart === chart && isAttached(parent));
}

function isFailure(error: unknown): error is Failure {
  return isObject(error) && !(error instanceof Error) && typeof error.code === "string";
}

/** An unhandled failure of a step keeps its own code. Any other error becomes `agent_failed`. */
function chartError(error: unknown, { chart }: MachineNode, { type }: ChartEvent): LogosError {
  if (error instanceof LogosError && type.startsWith("xstate.error.")) return error;
  const state = describeState(chart.snapshot.value);
  const when = state ? `in state "${state}", on ${type}` : "as it began";
  return new LogosError("agent_failed", `The statechart failed ${when}: ${messageOf(error)}`);
}
