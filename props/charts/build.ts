// Makes XState machines from a generated chart. Their actions write to a `World`, which the property
// compares. Each machine takes only a few transitions in one step of the script, so that all loops end.
import {
  type AnyActorLogic,
  type AnyActorRef,
  type AnyEventObject,
  type AnyStateMachine,
  assign,
  createMachine,
  enqueueActions,
} from "xstate";
import type { Action, Machine, State, Transition } from "./generate.ts";

/** `step` is the number of the script's present step, and `log` has the actions that have run. */
export type World = { step: number; log: string[] };

/** `name` is unique among the running actors, and the same in both interpreters, as an id is not. */
type Input = { name: string; parent?: AnyActorRef };
type Context = Input & {
  count: number;
  spawns: number;
  refs: AnyActorRef[];
  step: number;
  taken: number;
};
type Args = { context: Context; event: AnyEventObject; self: AnyActorRef };

// biome-ignore lint/suspicious/noExplicitAny: a generated config has no type that XState could infer.
type Config = any;

const transitionsPerStep = 5;

export function buildChart(
  machines: Machine[],
  promise: AnyActorLogic,
  world: World,
): AnyStateMachine[] {
  const built: AnyStateMachine[] = [];
  for (const [index, machine] of [...machines.entries()].reverse())
    built.unshift(new Builder(machine, index, [...built, promise], world).build());
  return built;
}

class Builder {
  readonly #machine: Machine;
  readonly #index: number;
  readonly #actors: AnyActorLogic[];
  readonly #world: World;
  /** The ids of the states that a transition can target. */
  readonly #targets: string[] = [];

  constructor(machine: Machine, index: number, actors: AnyActorLogic[], world: World) {
    this.#machine = machine;
    this.#index = index;
    this.#actors = actors;
    this.#world = world;
    const visit = ({ children, history }: State, id: string): void => {
      if (history && children.length > 0 && id !== "s") this.#targets.push(`${id}h`);
      for (const [nth, child] of children.entries()) {
        this.#targets.push(`${id}${nth}`);
        visit(child, `${id}${nth}`);
      }
    };
    visit(machine.root, "s");
  }

  build(): AnyStateMachine {
    const { root, hasOutput } = this.#machine;
    const config = this.#state({ ...root, history: undefined, onDone: undefined }, "s", []);
    const fail = (): never => {
      throw Object.assign(new Error("Thrown"), { code: "E_CHART" });
    };
    const context = ({ input }: { input?: Input }): Context => {
      return { name: "root", ...input, count: 0, spawns: 0, refs: [], step: 0, taken: 0 };
    };
    return createMachine(
      {
        ...config,
        context,
        on: { ...config.on, throw: { actions: assign(fail) } },
        output: hasOutput ? ({ context }: Args) => context.count : undefined,
      },
      { actors: Object.fromEntries(this.#actors.map((logic, nth) => [`actor${nth}`, logic])) },
    );
  }

  /** `above` are the ids of the actors that the state's ancestors invoke. */
  #state(state: State, id: string, above: string[], mayBeFinal = false): Config {
    const { kind, children, history } = state;
    // Every machine uses the same ids, so that a parent's can be mistaken for a child's.
    const own = state.invoke.map(({ hasId }, nth) => (hasId ? `${id}i${nth}` : `${nth}.${id}`));
    const invoked = [...above, ...own];
    const to = (transition: Transition | undefined, label: string): Config =>
      transition && this.#transition(transition, `${id} ${label}`, invoked);
    const common = {
      id,
      entry: this.#actions(state.entry, `${id} entry`, invoked),
      exit: this.#actions(state.exit, `${id} exit`, invoked),
    };
    if (kind === "final" && mayBeFinal && children.length === 0) {
      const actionsOf = (key: "entry" | "exit"): Config =>
        this.#actions(state[key], `${id} ${key}`, above);
      return { id, type: "final", entry: actionsOf("entry"), exit: actionsOf("exit") };
    }
    const isParallel = kind === "parallel" && children.length > 0;
    const states = children.map((child, nth) => [
      `k${nth}`,
      this.#state(child, `${id}${nth}`, invoked, !isParallel && (nth > 0 || this.#index > 1)),
    ]);
    if (history && children.length > 0)
      states.push(["h", { id: `${id}h`, type: "history", history }]);
    const grouped = (list: [string | number, Transition][]): Config =>
      Object.fromEntries(
        list.map(([key]) => [
          key,
          list.flatMap(([each, transition]) => (each === key ? to(transition, `${key}`) : [])),
        ]),
      );
    return {
      ...common,
      ...(isParallel ? { type: "parallel" } : children.length > 0 && { initial: "k0" }),
      states: Object.fromEntries(states),
      on: grouped(state.on),
      after: grouped(state.after),
      always: to(state.always, "always"),
      onDone: children.length > 0 ? to(state.onDone, "done") : undefined,
      invoke: state.invoke.map(({ src, hasId, onDone, onError }, nth) => ({
        id: hasId ? own[nth] : undefined,
        src: `actor${src % this.#actors.length}`,
        input: ({ context, self }: Args): Input => ({
          name: `${context.name}/${own[nth]}`,
          parent: self,
        }),
        onDone: to(onDone, "done"),
        onError: to(onError, "error"),
      })),
    };
  }

  #transition(
    { target, reenter, guard, actions }: Transition,
    label: string,
    invoked: string[],
  ): Config {
    const world = this.#world;
    const taken = (context: Context): number => (context.step === world.step ? context.taken : 0);
    return {
      target: target === undefined ? undefined : `#${this.#targets[target % this.#targets.length]}`,
      reenter,
      guard: ({ context }: Args) =>
        taken(context) < transitionsPerStep && (!guard || context.count % guard > 0),
      actions: [
        assign(({ context }: Config) => ({ step: world.step, taken: taken(context) + 1 })),
        // A transition with a target may have stopped the invoked actors, and could then not name them.
        ...this.#actions([{ type: "log" }, ...actions], label, target === undefined ? invoked : []),
      ],
    };
  }

  #actions(actions: Action[], label: string, invoked: string[]): Config[] {
    return actions.map((action) =>
      enqueueActions((args: Config) => this.#enqueue(action, args, label, invoked)),
    );
  }

  #enqueue(
    action: Action,
    args: Args & { enqueue: Config },
    label: string,
    invoked: string[],
  ): void {
    const { context, self, enqueue } = args;
    const pick = <T>(list: T[], nth: number): T | undefined => list[nth % list.length];
    switch (action.type) {
      case "log":
        enqueue((now: Args) => this.#world.log.push(describe(label, now)));
        break;
      case "count":
        enqueue.assign({ count: context.count + 1 });
        break;
      case "emit":
        enqueue.emit({ type: "said", by: `${context.name} ${label}` });
        break;
      case "raise":
        enqueue.raise({ type: action.event }, { delay: action.delay, id: action.id });
        break;
      case "cancel":
        enqueue.cancel(action.id);
        break;
      case "send": {
        const to = {
          self,
          parent: context.parent && "#_parent",
          "given parent": context.parent,
          invoked: pick(invoked, action.nth),
          spawned: pick(context.refs, action.nth),
          sender: args.event.sender,
        }[action.to];
        // The root is not sent "throw", since that would end most runs early.
        const mayThrow = action.to === "invoked" || action.to === "spawned";
        const type = action.event === "throw" && !mayThrow ? "a" : action.event;
        // A reference names its actor by id, so one that waits in a timer could come to name another.
        const sender = action.delay === undefined && mayThrow ? self : undefined;
        if (to) enqueue.sendTo(to, { type, sender }, { delay: action.delay });
        break;
      }
      case "spawn":
        this.#spawn(action, args);
        break;
      case "stop":
        if (context.refs.length > 0) enqueue.stopChild(pick(context.refs, action.nth));
    }
  }

  #spawn(
    { src: nth, how, hasId }: Extract<Action, { type: "spawn" }>,
    { context, self, enqueue }: Args & { enqueue: Config },
  ): void {
    const src = `actor${nth % this.#actors.length}`;
    const own = `spawned${context.spawns}`;
    // XState loses track of an actor that an action spawns with no id, and so never stops it.
    const id = hasId || (how === "action" && this.#index > 0) ? own : undefined;
    const options = { id, input: { name: `${context.name}/${own}`, parent: self } };
    enqueue.assign({ spawns: context.spawns + 1 });
    if (how === "action") enqueue.spawnChild(src, options);
    else enqueue.assign({ refs: ({ spawn }: Config) => [...context.refs, spawn(src, options)] });
  }
}

function describe(label: string, { context, event: { type, output, error } }: Args): string {
  // An error that was thrown with no code gets `agent_failed`, and an unnamed actor's id is arbitrary.
  const code = error?.code === "agent_failed" ? undefined : error?.code;
  const event = [type.replace(/x:\w+/, "x"), output, code, error?.message].map(String);
  return [context.name, label, context.count, ...event].join(" ");
}
