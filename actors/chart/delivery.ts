// Passes events among the machines of one `Macrostep`, and starts and stops them, in the order that
// XState's own actors would. A machine that is free takes an event at once, inside the action that sends
// it. One that is busy finds the event in its mailbox afterwards. props/charts compares the two.
import type { AnyActorLogic } from "xstate";
import { type Failure, toError } from "../../protocol/errors.ts";
import { isObject, toJson } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import type {
  ChartEvent,
  PersistedActor,
  PersistedChart,
} from "../../store/chart/persisted-chart.ts";
import type { IgnoredEvent } from "../../store/session/entries.ts";
import {
  type ActorNode,
  type ActorTree,
  isAttached,
  isMachineNode,
  type MachineNode,
} from "./actor-tree.ts";
import { inputDigestOf, isMachine, logicOf, maxMicrosteps, statesAt } from "./compile.ts";
import { asSeenByChart, chartError, failureOfActor, isStepFailure } from "./errors.ts";
import { cancelTimer, checkDelay, markRecipientGone, startTimer } from "./timers.ts";
import { traitsOf } from "./traits.ts";
import {
  type Address,
  type ChartAction,
  type FailedTransition,
  initEvent,
  PureScope,
  parentSession,
  referencesIn,
  type Taken,
  type Transition,
} from "./xstate-adapter.ts";

/** What a macrostep asks of its owner, once it is committed. Each list is in the order of the actions. */
export class Requests {
  /** The author's plain actions. */
  readonly actions: (() => void)[] = [];
  /** `from` is the id of the nested machine that emitted the event, if the root did not. */
  readonly emitted: { event: ChartEvent; from?: string }[] = [];
  /** The promise actors that were started. A later transition may have stopped some again. */
  readonly started: { node: ActorNode; input: unknown }[] = [];
  /** The events for other sessions. With no `to`, one is for the parent session. */
  readonly messages: { to?: ActorNode; event: ChartEvent }[] = [];
  readonly savepoints: string[] = [];
  readonly ignored: IgnoredEvent[] = [];
  /** The transitions of the author's own machines. `path` leads to the machine. */
  readonly taken: (Taken & { path: string[] })[] = [];

  ignore({ type }: Pick<ChartEvent, "type">, to: Address, reason: string): void {
    // Most charts have no use for some of XState's own events, such as that an actor is done.
    if (type.startsWith("xstate.")) return;
    const id = to.path?.length === 0 ? "" : to.id;
    const isListed = this.ignored.some((each) => each.event === type && each.to === id);
    if (!isListed) this.ignored.push({ event: type, to: id, reason });
  }
}

/** One action of a transition. If it returns a function, that runs after all the other actions. */
type Effect = () => (() => void) | undefined;

/** What came of a machine's transition. A nested machine's error is for its parent to handle. */
type Applied = { effects: Effect[]; children: ActorNode[] } | { error: Failure };

const maxNesting = 16;
const maxActors = 1024;
const stopEvent: ChartEvent = { type: "xstate.stop" };
const hasEnded = "it had finished, or been stopped";

export class Delivery {
  readonly now = Date.now();
  readonly #tree: ActorTree;
  readonly #requests: Requests;
  readonly #hasParentSession: boolean;
  /** The first transition of each machine that has been created, until that machine is started. */
  readonly #unstarted = new Map<ActorNode, Applied>();
  #eventsTaken = 0;

  constructor(tree: ActorTree, requests: Requests, hasParentSession: boolean) {
    this.#tree = tree;
    this.#requests = requests;
    this.#hasParentSession = hasParentSession;
  }

  scopeOf(node: MachineNode): PureScope {
    return new PureScope(node.machine, {
      self: node,
      parent: node.parent ?? (this.#hasParentSession ? parentSession : undefined),
      find: (address) => this.#tree.find(node, address),
    });
  }

  /** Gives an event to the actor at `address`. `to` is that actor, unless it is gone. */
  send(address: Address, to: ActorNode | undefined, event: ChartEvent): void {
    const requests = this.#requests;
    if (address.id === parentSession.id) requests.messages.push({ event });
    else if (!to || to.status === "stopped") requests.ignore(event, address, hasEnded);
    else if (isMachineNode(to)) this.#sendToMachine(to, event);
    else if (traitsOf(to.logic).takesEvents) requests.messages.push({ to, event });
    else requests.ignore(event, to, "only a machine or a sub-agent takes events");
  }

  /** Adds an actor to a machine's chart. `start` then sets it going. */
  spawn(parent: MachineNode, id: string, src: unknown, input: unknown): ActorNode {
    return this.#create(parent, { id, src, input }, true);
  }

  /** Computes a machine's first state. Its actions wait for `start`. */
  initialise(node: MachineNode, input: unknown): void {
    node.status = "created";
    const first = this.#transition(node, initEvent, (scope) => {
      const transition = scope.start(input);
      if ("contextKeys" in transition) node.chart.fields = transition.contextKeys;
      return transition;
    });
    this.#unstarted.set(node, first);
  }

  start(node: ActorNode): void {
    if (node.status !== "created") return;
    node.status = "running";
    const first = this.#unstarted.get(node);
    if (!first || !isMachineNode(node)) return;
    this.#unstarted.delete(node);
    node.isBusy = true;
    // A machine starts its running children before any of its own first actions.
    if (this.#startsActive(node, first) && "children" in first)
      for (const child of first.children) if (this.#startsActive(child)) this.start(child);
    this.#conclude(node, first);
    this.#takeEvents(node);
  }

  /** Marks an actor as finished, and returns the function that tells its parent. */
  finish(node: ActorNode, outcome: Outcome | undefined): () => void {
    const { id, parent, record } = node;
    this.#halt(node);
    if (!parent) return () => {};
    for (const key of ["call", "input", "chart"] as const) delete record[key];
    const error = outcome && "error" in outcome ? asSeenByChart(outcome.error) : undefined;
    const output = outcome && "result" in outcome ? outcome.result : undefined;
    record.outcome = error ? { error } : { result: output ?? null };
    dropFinishedActors(parent.chart);
    const event: ChartEvent = error
      ? { type: `xstate.error.actor.${id}`, actorId: id, error }
      : { type: `xstate.done.actor.${id}`, actorId: id, ...(output !== undefined && { output }) };
    return () => this.send(parent, parent, event);
  }

  #startsActive(node: ActorNode, first = this.#unstarted.get(node)): boolean {
    if (!isMachineNode(node)) return true;
    return !!first && !("error" in first) && node.chart.snapshot.status === "active";
  }

  #sendToMachine(node: MachineNode, event: ChartEvent): void {
    if (traitsOf(node.machine).wrapper && !event.type.startsWith("xstate.")) {
      const running = this.#tree.childrenOf(node);
      if (running.length === 0) this.#requests.ignore(event, node, "it had no step running");
      for (const child of running) this.send(child, child, event);
      return;
    }
    node.mailbox.push(event);
    if (node.status === "running" && !node.isBusy) this.#takeEvents(node);
  }

  #takeEvents(node: MachineNode): void {
    node.isBusy = true;
    for (let [event] = node.mailbox; event; [event] = node.mailbox) {
      const taken = event;
      if (++this.#eventsTaken > maxMicrosteps)
        throw chartError("Its machines send events for ever.", node.chart, event);
      if (event === stopEvent) this.#halt(node);
      else {
        const applied = this.#transition(node, event, (scope) =>
          scope.transition(node.chart, taken),
        );
        this.#conclude(node, applied, 1);
      }
      node.mailbox.shift();
    }
    node.isBusy = false;
  }

  /** Runs a transition's actions, and ends the machine if that transition finished it or failed. */
  #conclude(node: MachineNode, applied: Applied, eventsTaken = 0): void {
    if ("effects" in applied) {
      for (const deferred of applied.effects.map((effect) => effect())) deferred?.();
      if (node.chart.snapshot.status === "active") return;
    }
    node.mailbox.splice(0, eventsTaken);
    const { output } = node.chart.snapshot;
    const result = output === undefined ? undefined : { result: output };
    this.finish(node, "error" in applied ? applied : result)();
  }

  /** A running machine first finishes with the event that it has, and so may still send others. */
  #stop(node: ActorNode): void {
    if (!isMachineNode(node) || node.status !== "running") {
      this.#halt(node);
      return;
    }
    for (const event of node.mailbox.splice(1)) this.#requests.ignore(event, node, hasEnded);
    this.#sendToMachine(node, stopEvent);
  }

  #halt(node: ActorNode): void {
    if (node.status === "stopped") return;
    node.status = "stopped";
    if (!isMachineNode(node)) return;
    for (const event of node.mailbox.splice(0)) this.#requests.ignore(event, node, hasEnded);
    for (const child of this.#tree.childrenOf(node)) this.#stop(child);
    Object.assign(node.chart, { actors: {}, timers: {} });
  }

  /** Applies a transition to the machine's chart, and returns its actions. The root's error is thrown. */
  #transition(
    node: MachineNode,
    event: ChartEvent,
    compute: (scope: PureScope) => Transition | FailedTransition,
  ): Applied {
    let failed: FailedTransition;
    try {
      const transition = compute(this.scopeOf(node));
      if (!("error" in transition)) return this.#apply(node, transition);
      failed = transition;
    } catch (error) {
      failed = { error };
    }
    const { error } = failed;
    const isUnhandled = event.type.startsWith("xstate.error.") && isFailureOf(event, error);
    if (!node.parent)
      throw isUnhandled && isStepFailure(error)
        ? toError(error)
        : chartError(error, node.chart, event);
    if (isUnhandled) return { error };
    return { error: failureOfActor(chartError(error, node.chart, event).message, error) };
  }

  #apply(node: MachineNode, transition: Transition): Applied {
    const { snapshot, spawned, children, actions, ignored, taken } = transition;
    const { chart, path } = node;
    if (!traitsOf(node.machine).wrapper)
      for (const each of taken) this.#requests.taken.push({ ...each, path });
    // A new actor may have the id of one that is stopped here, so the old ones are found first.
    const old = actions.map((action) =>
      "to" in action && action.to.spawned === undefined
        ? this.#tree.find(node, action.to)
        : undefined,
    );
    const shortLived = new Set<number | undefined>();
    for (const [nth, action] of actions.entries()) {
      if (action.type !== "stop") continue;
      shortLived.add(action.to.spawned);
      if (old[nth]) this.#detach(node, old[nth]);
    }
    chart.snapshot = snapshot;
    dropFinishedActors(chart);
    const created = spawned.map((each, nth) => this.#create(node, each, !shortLived.has(nth)));
    const effects = actions.map((action, nth) => {
      const to = "to" in action ? (old[nth] ?? created[action.to.spawned ?? -1]) : undefined;
      return this.#effectOf(node, action, to);
    });
    for (const type of ignored) this.#requests.ignore({ type }, node, "no transition took it");
    return { effects, children: children.flatMap((nth) => created[nth] ?? []) };
  }

  #detach(parent: MachineNode, node: ActorNode): void {
    if (node.parent !== parent)
      throw new Error(`It cannot stop "${node.id}", which is not its own.`);
    delete parent.chart.actors[node.id];
  }

  /** An actor that is not `isKept` is stopped by the transition that makes it, and is not recorded. */
  #create(
    parent: MachineNode,
    { id, src, input }: Transition["spawned"][number],
    isKept: boolean,
  ): ActorNode {
    const { machine, chart, path } = parent;
    const logic: AnyActorLogic | undefined =
      typeof src === "string" ? logicOf(machine, src) : undefined;
    if (typeof src !== "string" || !logic) {
      const named = typeof src === "string" ? `"${src}" is not in` : "must be named in";
      throw new Error(`A spawned actor ${named} setup({ actors }).`);
    }
    if (isMachine(logic) && path.length >= maxNesting)
      throw new Error(`Machines nest only ${maxNesting} deep.`);
    let invoke: { input?: unknown } | undefined;
    for (const state of statesAt(machine.root, chart.snapshot.value))
      invoke ??= state.invoke.find((each) => each.id === id);
    const record: PersistedActor = { src, invoked: invoke && inputDigestOf(invoke) };
    if (isMachine(logic)) record.chart = emptyChart();
    else record.call = "";
    if (isKept) this.#attach(parent, id, record);
    const node = this.#tree.nodeFor(parent, id, record);
    node.status = "created";
    if (isMachineNode(node)) this.initialise(node, input);
    else this.#requests.started.push({ node, input });
    return node;
  }

  #attach(parent: MachineNode, id: string, record: PersistedActor): void {
    const { actors } = parent.chart;
    if (actors[id]?.chart || actors[id]?.call !== undefined)
      throw new Error(`An actor with the id "${id}" is running already.`);
    // Timers may still have events for an earlier actor with this id.
    if (isAttached(parent)) markRecipientGone(this.#tree.root.chart, [...parent.path, id]);
    actors[id] = record;
    if (Object.keys(actors).length > maxActors)
      throw new Error(`It has over ${maxActors} actors running.`);
  }

  /** Checks an action, so that a mistake fails its own machine before any action has run. */
  #effectOf(node: MachineNode, action: ChartAction, to: ActorNode | undefined): Effect {
    const requests = this.#requests;
    const later =
      (run: () => unknown): Effect =>
      () =>
        run;
    const now =
      (run: () => unknown): Effect =>
      () =>
        void run();
    switch (action.type) {
      case "start":
        return (action.isAssigned && node.status === "created" ? now : later)(
          () => to && this.start(to),
        );
      case "stop":
        return () =>
          to?.status === "running" ? () => this.#stop(to) : void (to && this.#stop(to));
      case "send":
        return later(this.#sender(node, action, to));
      case "cancelTimer":
        return later(() => cancelTimer(node.chart, action.id));
      case "emit": {
        const event = toJson(action.event, "The emitted event") as ChartEvent;
        if (event.type === "reply" && typeof event.text !== "string")
          throw new Error('A reply is { type: "reply", text }.');
        return later(() => requests.emitted.push({ event, from: node.parent && node.id }));
      }
      case "custom": {
        const { run, name } = action;
        const { savepoint } = traitsOf(action.action);
        if (!run) throw new Error(`The action "${name}" is not in setup({ actions }).`);
        return now(() =>
          savepoint ? requests.savepoints.push(savepoint) : requests.actions.push(run),
        );
      }
    }
  }

  #sender(
    node: MachineNode,
    { id, delay, to: address, event: given }: Extract<ChartAction, { type: "send" }>,
    to: ActorNode | undefined,
  ): () => void {
    let event = toJson(given, "The event") as ChartEvent;
    if (event.type === "xstate.error")
      event = {
        type: `xstate.error.actor.${node.id}`,
        actorId: node.id,
        error: event.data ?? null,
      };
    if (delay === undefined) return () => this.send(address, to, event);
    const at = this.now + checkDelay(delay, event.type);
    const recipient = to === node ? {} : { to: address.id, path: address.path };
    return () => {
      const isGone = address.id !== parentSession.id && !(to && isAttached(to));
      const timer = { since: this.now, at, event, ...recipient, gone: isGone || undefined };
      startTimer(this.#tree.root.chart, node.chart, id, timer);
    };
  }
}

export function emptyChart(): PersistedChart {
  const snapshot = { status: "active", value: {}, context: {}, historyValue: {} };
  return { snapshot, actors: {}, timers: {}, fields: [] };
}

/** Whether `error` is the one that the event brought, and not one that its handler threw. */
function isFailureOf({ error: brought }: ChartEvent, error: unknown): error is Failure {
  if (!isObject(error) || error instanceof Error || !isObject(brought)) return false;
  return error.message === brought.message && error.code === brought.code;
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
