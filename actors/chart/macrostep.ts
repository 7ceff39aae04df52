// Computes what an event does to a persisted chart, and runs nothing. The result is the next chart, the
// actors to start, and the actions to run once it is committed. Every macrostep begins from the stored
// chart and never from a live actor, so a chart behaves the same after its process is replaced.
import type { AnyActorLogic, AnyStateMachine } from "xstate";
import { LogosError } from "../../protocol/errors.ts";
import { copyJson, toJson } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";
import type {
  ActorPath,
  ChartEvent,
  PersistedActor,
  PersistedChart,
  PersistedRootChart,
} from "../../store/chart/persisted-chart.ts";
import { abortEventType } from "../../store/chart/persisted-chart.ts";
import { ActorTree, isAttached, type MachineNode } from "./actor-tree.ts";
import { type CompiledChart, matchesDescriptor, statesAt } from "./compile.ts";
import { Delivery, emptyChart, Requests } from "./delivery.ts";
import { chartError } from "./errors.ts";
import { checkDelay, startTimer, takeTimer } from "./timers.ts";
import { traitsOf } from "./traits.ts";
import { initEvent } from "./xstate-adapter.ts";

/** A promise actor that the macrostep has started. Whoever will run it must set `actor.call`. */
export type StartedActor = {
  id: string;
  actor: PersistedActor;
  logic: AnyActorLogic;
  input: unknown;
  /** The outermost retry or map that the actor runs in, if any. */
  wrapper?: PersistedActor;
};

/** If any method throws, the macrostep is half made and must not be committed. */
export class Macrostep {
  readonly chart: PersistedRootChart;
  readonly tree: ActorTree;
  readonly requests = new Requests();
  readonly #outsideEvents: string[] | undefined;
  readonly #delivery: Delivery;
  readonly #queue: [ChartEvent, deliver: () => void][] = [];

  /** Works on a copy of `from`. If that is null, the chart enters its initial state. */
  constructor(compiled: CompiledChart, from: PersistedRootChart | null) {
    const { machine, digest, version, subAgent } = compiled;
    this.chart = from ? copyJson(from) : { ...emptyChart(), digest, version, accepts: [] };
    this.tree = new ActorTree(machine, this.chart);
    this.#outsideEvents = compiled.outsideEvents;
    this.#delivery = new Delivery(this.tree, this.requests, subAgent !== undefined);
    if (from) return;
    this.#delivery.initialise(this.root, copyJson(subAgent?.input));
    this.#queue.push([initEvent, () => this.#delivery.start(this.root)]);
    this.deliverQueued();
  }

  get root(): MachineNode {
    return this.tree.root;
  }

  /** The promise actors that were started, leaving out any that a later transition stopped again. */
  get started(): StartedActor[] {
    return this.requests.started
      .filter(({ node }) => node.status !== "stopped" && isAttached(node))
      .map(({ node: { id, record, logic, parent }, input }) => ({
        id,
        actor: record,
        logic: logic as AnyActorLogic,
        input,
        wrapper: outermostWrapper(parent)?.record,
      }));
  }

  /** Brings `accepts` up to date, and returns the chart to commit. */
  toPersisted(): PersistedRootChart {
    const { chart } = this;
    const descriptors = descriptorsIn(this.root.machine, chart);
    const isTaken = (type: string): boolean =>
      descriptors.some((descriptor) => matchesDescriptor(type, descriptor));
    chart.accepts = this.#outsideEvents
      ? [
          ...new Set([
            ...descriptors.filter((type) => /^(prompt|cancel)$/.test(type)),
            ...this.#outsideEvents.filter(isTaken),
          ]),
        ]
      : descriptors.filter((type) => type !== abortEventType);
    return toJson(chart, "The statechart's record") as PersistedRootChart;
  }

  can(event: ChartEvent): boolean {
    if (this.chart.snapshot.status !== "active") return false;
    try {
      return this.#delivery.scopeOf(this.root).accepts(this.chart, event);
    } catch (error) {
      throw chartError(error, this.chart, event);
    }
  }

  send(event: ChartEvent, to: MachineNode = this.root): void {
    this.#queue.push([event, () => this.#delivery.send(to, to, event)]);
    this.deliverQueued();
  }

  /** Returns the machine that takes an actor's events: its parent, or that of the wrappers around it. */
  ownerOf({ path }: ActorPath): MachineNode {
    const parent = this.tree.machineAt(path);
    return outermostWrapper(parent)?.parent ?? parent;
  }

  /** Marks an actor as finished, and queues its outcome for `deliverQueued`. */
  completeActor({ path, id }: ActorPath, outcome: Outcome): void {
    const node = this.tree.childOf(this.tree.machineAt(path), id);
    const type = `xstate.${"error" in outcome ? "error" : "done"}.actor.${id}`;
    if (node) this.#queue.push([{ type }, this.#delivery.finish(node, outcome)]);
  }

  /** Marks a timer as fired, queues its event for `deliverQueued`, and returns that event. */
  fireTimer(timer: ActorPath): ChartEvent {
    const node = this.tree.machineAt(timer.path);
    const { to, path, gone, event } = takeTimer(node.chart, timer.id);
    const address = to === undefined ? node : { id: to, path };
    const recipient = gone ? undefined : this.tree.find(node, address);
    this.#queue.push([event, () => this.#delivery.send(address, recipient, event)]);
    return event;
  }

  /** Delivers the queued events, and those that the machines then send, until none is left. */
  deliverQueued(): void {
    for (const [event, deliver] of this.#queue.splice(0)) {
      try {
        deliver();
      } catch (error) {
        throw error instanceof LogosError ? error : chartError(error, this.chart, event);
      }
    }
  }

  /** Starts an actor that a migration has found missing, at the next `deliverQueued`. */
  startActor(parent: MachineNode, id: string, src: unknown, input: unknown): void {
    const node = this.#delivery.spawn(parent, id, src, input);
    this.#queue.push([initEvent, () => this.#delivery.start(node)]);
  }

  /** Starts an `after` timer that a migration has found missing. */
  startTimer({ chart }: MachineNode, type: string, delay: unknown): void {
    const since = this.#delivery.now;
    const at = since + checkDelay(delay, type);
    startTimer(this.chart, chart, type, { since, at, event: { type } });
  }
}

/** Returns the outermost of the wrappers that directly enclose one another, starting from `node`. */
function outermostWrapper(node: MachineNode | undefined): MachineNode | undefined {
  return node && traitsOf(node.machine).wrapper
    ? (outermostWrapper(node.parent) ?? node)
    : undefined;
}

/** Lists the events that the chart's present state has transitions for, other than XState's own. */
export function descriptorsIn(machine: AnyStateMachine, { snapshot }: PersistedChart): string[] {
  if (snapshot.status !== "active") return [];
  const types = new Set<string>();
  for (const { transitions } of statesAt(machine.root, snapshot.value))
    for (const type of transitions.keys()) if (!type.startsWith("xstate.")) types.add(type);
  return [...types];
}
