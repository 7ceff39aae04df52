// The two interpreters that the property compares, behind one interface. `XStateRunner` is XState's own
// `createActor`. `DurableRunner` keeps nothing between two steps but the chart as a transcript holds it.
import {
  type AnyActor,
  type AnyEventObject,
  type AnyMachineSnapshot,
  type AnyStateMachine,
  createActor,
  fromPromise,
  type InspectionEvent,
} from "xstate";
import { type CompiledChart, compileChart, isMachine } from "../../actors/chart/compile.ts";
import { failureOfActor } from "../../actors/chart/errors.ts";
import { Macrostep } from "../../actors/chart/macrostep.ts";
import { applyPatches, diff } from "../../store/chart/patch.ts";
import {
  actorOfCall,
  actorsIn,
  chartsIn,
  nextTimer,
  type PersistedRootChart,
} from "../../store/chart/persisted-chart.ts";
import { buildChart, type World } from "./build.ts";
import type { Machine } from "./generate.ts";

/** All that can be seen of a chart after a step. `machines` and `promises` are those still running. */
export interface Observed {
  status: string;
  output?: unknown;
  machines: string[];
  promises: string[];
  nextTimerAt?: number;
  actions: string[];
  emitted: string[];
}

export interface Runner {
  readonly world: World;
  send(type: string): void;
  fireTimer(): void;
  settle(promise: string, fails: boolean): Promise<void> | void;
  /** Also returns the types of the events that nothing has taken since the last call. */
  observe(): Observed & { ignored: string[] };
}

const rejection = (): Error => Object.assign(new Error("Rejected"), { code: "E_PROMISE" });

type Snapshot = { value: unknown; context: object; historyValue: Record<string, { id: string }[]> };

function describeMachine({ value, context, historyValue }: Snapshot): string {
  const history = Object.entries(historyValue).map(([id, states]) => [
    id,
    states.map((each) => each.id).sort(),
  ]);
  const { name, refs, parent: _, ...rest } = context as { name: string; refs: []; parent: unknown };
  return JSON.stringify([name, value, refs.length, rest, history.sort()]);
}

export class DurableRunner implements Runner {
  readonly world: World = { step: 0, log: [] };
  readonly #machines: Machine[];
  #compiled: CompiledChart;
  #chart: PersistedRootChart | null = null;
  #error: unknown;
  readonly #emitted: string[] = [];
  readonly #ignored: string[] = [];

  constructor(machines: Machine[]) {
    this.#machines = machines;
    this.#compiled = this.reload();
    this.#commit(() => {});
  }

  get error(): unknown {
    return this.#error;
  }

  reload(): CompiledChart {
    const [machine] = buildChart(
      this.#machines,
      fromPromise(async () => {}),
      this.world,
    );
    this.#compiled = compileChart({ machine });
    return this.#compiled;
  }

  send(type: string): void {
    this.#commit((macrostep) => macrostep.send({ type }));
  }

  fireTimer(): void {
    const timer = nextTimer(this.#chart);
    if (timer) this.#commit((macrostep) => macrostep.fireTimer(timer));
  }

  settle(promise: string, fails: boolean): void {
    const actor = actorOfCall(this.#chart, promise);
    const outcome = fails ? { error: failureOfActor("It failed.", rejection()) } : { result: 7 };
    if (actor) this.#commit((macrostep) => macrostep.completeActor(actor, outcome));
  }

  observe(): ReturnType<Runner["observe"]> {
    const chart = this.#chart;
    return {
      status: this.#error ? "error" : `${chart?.snapshot.status}`,
      output: chart?.snapshot.output,
      machines: chartsIn(chart)
        .map(([{ snapshot }]) => describeMachine(snapshot))
        .sort(),
      promises: actorsIn(chart)
        .flatMap(({ actor }) => actor.call ?? [])
        .sort(),
      nextTimerAt: nextTimer(chart)?.at,
      actions: this.world.log.splice(0),
      emitted: this.#emitted.splice(0),
      ignored: this.#ignored.splice(0),
    };
  }

  #commit(step: (macrostep: Macrostep) => unknown): void {
    try {
      const macrostep = new Macrostep(this.#compiled, this.#chart);
      step(macrostep);
      macrostep.deliverQueued();
      for (const { actor, input } of macrostep.started)
        actor.call = (input as { name: string }).name;
      const patch = JSON.parse(JSON.stringify(diff(this.#chart, macrostep.toPersisted())));
      this.#chart = applyPatches(this.#chart, patch) as PersistedRootChart;
      const { actions, emitted, ignored } = macrostep.requests;
      for (const action of actions) action();
      this.#emitted.push(...emitted.map(({ event }) => `${event.by}`));
      this.#ignored.push(...ignored.map(({ event }) => event));
    } catch (error) {
      this.#error = error;
    }
  }
}

type Timer = { at: number; source: unknown; fire(): void };
type Internals = {
  _processingStatus: number;
  _stop(): void;
  options: { input?: { name: string } };
};

const isRunning = (actor: unknown): boolean => (actor as Internals)._processingStatus === 1;

/** XState, with the two differences that docs/reference/xstate.md lists for a machine that ends. */
export class XStateRunner implements Runner {
  readonly world: World = { step: 0, log: [] };
  readonly #root: AnyActor;
  readonly #actors: AnyActor[] = [];
  readonly #settlers = new Map<unknown, (fails: boolean) => void>();
  readonly #timers = new Set<Timer>();
  readonly #emitted: string[] = [];
  #sent: AnyEventObject[] = [];
  readonly #taken = new Set<unknown>();

  constructor(machines: Machine[]) {
    const promise = fromPromise(
      ({ self }) =>
        new Promise((resolve, reject) => {
          this.#settlers.set(self, (fails) => (fails ? reject(rejection()) : resolve(7)));
        }),
    );
    const built = buildChart(machines, promise, this.world);
    for (const machine of built) this.#makeThrowsAtomic(machine);
    let source: unknown;
    const clock = {
      setTimeout: (fire: () => void, ms: number): Timer => {
        const timer = { at: Date.now() + ms, source, fire };
        this.#timers.add(timer);
        return timer;
      },
      clearTimeout: (timer: Timer): void => void this.#timers.delete(timer),
    };
    const inspect = (event: InspectionEvent): void => this.#inspect(event);
    this.#root = createActor(built[0] as AnyStateMachine, { clock, inspect });
    const { scheduler } = this.#root.system;
    const { schedule } = scheduler;
    scheduler.schedule = (from, ...rest) => {
      source = from;
      schedule(from, ...rest);
    };
    this.#root.subscribe({ error() {} });
    this.#root.start();
  }

  send(type: string): void {
    this.#root.send({ type });
  }

  fireTimer(): void {
    const timer = this.#nextTimer();
    if (timer && this.#timers.delete(timer)) timer.fire();
  }

  async settle(promise: string, fails: boolean): Promise<void> {
    const actor = this.#actors.find((each) => isRunning(each) && nameOf(each) === promise);
    this.#settlers.get(actor)?.(fails);
    // XState takes the result a few microtasks later.
    while (actor && isRunning(actor)) await Promise.resolve();
  }

  observe(): ReturnType<Runner["observe"]> {
    const { status, output } = this.#root.getSnapshot();
    const running = status === "active" ? this.#actors.filter(isRunning) : [this.#root];
    const machines = running.filter(({ logic }) => isMachine(logic));
    const untaken = this.#sent.splice(0).filter((event) => !this.#taken.has(event));
    return {
      status,
      output,
      machines:
        status === "error"
          ? []
          : machines.map((actor) => describeMachine(actor.getSnapshot())).sort(),
      promises: running
        .filter((actor) => !machines.includes(actor))
        .map(nameOf)
        .sort(),
      nextTimerAt: status === "active" ? this.#nextTimer()?.at : undefined,
      actions: this.world.log.splice(0),
      emitted: this.#emitted.splice(0),
      ignored: untaken.map(({ type }) => type).filter((type) => !type.startsWith("xstate.")),
    };
  }

  /** In Logos all the timers of a machine end with it, even one whose id another has taken. */
  #nextTimer(): Timer | undefined {
    return [...this.#timers]
      .filter(({ source }) => isRunning(source))
      .sort((a, b) => a.at - b.at)[0];
  }

  /** In Logos a transition that throws runs none of its actions, and stops the machine's actors. */
  #makeThrowsAtomic(machine: AnyStateMachine): void {
    const { transition } = machine;
    machine.transition = (snapshot: AnyMachineSnapshot, event, scope) => {
      const [logged, sent] = [this.world.log.length, this.#sent.length];
      try {
        return transition(snapshot, event, scope);
      } catch (error) {
        this.world.log.length = logged;
        this.#sent.length = sent;
        this.#taken.add(event);
        for (const child of Object.values(snapshot.children)) (child as Internals)._stop();
        throw error;
      }
    };
  }

  #inspect(inspected: InspectionEvent): void {
    if (inspected.type === "@xstate.actor") {
      const actor = inspected.actorRef as AnyActor;
      this.#actors.push(actor);
      actor.on("*", (event: AnyEventObject) => void this.#emitted.push(event.by));
    } else if (inspected.type === "@xstate.event") this.#sent.push(inspected.event);
    else if (inspected.type === "@xstate.action" && inspected.action.type === "xstate.raise") {
      const { event, delay } = inspected.action.params as { event: AnyEventObject; delay?: number };
      if (delay === undefined) this.#sent.push(event);
    } else if (inspected.type === "@xstate.microstep" && inspected._transitions[0]?.eventType)
      this.#taken.add(inspected.event);
  }
}

function nameOf(actor: unknown): string {
  return (actor as Internals).options.input?.name ?? "root";
}
