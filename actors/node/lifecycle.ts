import { and, assign, fromCallback, fromPromise, setup } from "xstate";
import type { Bus, Provider, Registration } from "../../protocol/bus/bus.ts";
import { type Failure, toFailure } from "../../protocol/errors.ts";

/** What a plugin, a model, a harness or the observer is, once it has loaded. */
export interface Service extends Provider {
  registration: Registration;
  /** What someone who runs it should be told. */
  warnings?: string[];
  /**
   * Called once the node is in the table. `leave` ends it, with the error if there was one, and
   * `revise` says that its registration has changed.
   */
  serve?(leave: (error?: unknown) => void, revise: () => void): void;
  /** Resolves when it has first answered a call, which shows the supervisor that it works. */
  worked?: Promise<void>;
  /** The capabilities that it needs and that nobody offers. */
  missing?(): string[];
  /** Called once, when it first misses nothing. The node is not active until this resolves. */
  activate?(): Promise<void>;
  /** Takes no new work, finishes what must be finished, and closes its stream. */
  drain(): Promise<void>;
}

/** At a stop, for the answer to a call that was given up on. It is within the supervisor's grace. */
export const lateAnswerMs = 4000;
const activateMs = 30_000;

/** Takes over a node's stream. Until then, loading has disturbed nobody. */
export type Open = (() => Promise<Service>) & { offer?: Pick<Registration, "provides" | "needs"> };

interface NodeInput {
  bus: Bus;
  load(): Promise<Open>;
  /** It waits for `takeOver`: until the version that it replaces has gone, or its needs are up. */
  held: boolean;
}

interface NodeContext extends NodeInput {
  open?: Open;
  service?: Service;
  activated: boolean;
  worked?: true;
  revision: number;
  waitingFor: string[];
  failure?: Failure;
}

type NodeEvent =
  | { type: "stop" | "takeOver" | "worked" | "revised" }
  | { type: "fail"; error: unknown }
  | { type: "needs"; missing: string[] };

function loaded({ service }: NodeContext): Service {
  if (!service) throw new Error("The node has not loaded.");
  return service;
}

/** The lifecycle of every node that is a `Service`. */
export const nodeMachine = setup({
  types: { input: {} as NodeInput, context: {} as NodeContext, events: {} as NodeEvent },
  actors: {
    load: fromPromise<Open, NodeContext>(({ input }) => input.load()),
    open: fromPromise<Service | undefined, NodeContext>(async ({ input }) => input.open?.()),
    register: fromPromise<void, NodeContext>(({ input }) =>
      input.bus.register(loaded(input).registration, loaded(input)),
    ),
    serve: fromCallback<NodeEvent, NodeContext>(({ input, sendBack }) => {
      const { bus } = input;
      const service = loaded(input);
      const look = (): void => {
        if (bus.closed) sendBack({ type: "fail", error: bus.closed });
        else if (service.missing) sendBack({ type: "needs", missing: service.missing() });
      };
      const leave = (error?: unknown): void =>
        sendBack(error ? { type: "fail", error } : { type: "stop" });
      service.serve?.(leave, () => {
        bus.register(service.registration, service).catch(leave);
        sendBack({ type: "revised" });
      });
      void service.worked?.then(() => sendBack({ type: "worked" }));
      look();
      return bus.changes.listen(look);
    }),
    activate: fromPromise<void, NodeContext>(async ({ input }) => loaded(input).activate?.()),
    drain: fromPromise<void, NodeContext>(({ input }) => loaded(input).drain()),
  },
  guards: {
    isCleared: ({ context }) => !context.held,
    isActivated: ({ context }) => context.activated,
    needsMet: ({ context }) => context.waitingFor.length === 0,
    needsMissing: ({ context }) => context.waitingFor.length > 0,
    hasFailed: ({ context }) => context.failure !== undefined,
  },
  actions: {
    noteFailure: assign({
      failure: ({ context, event }) =>
        context.failure ?? toFailure("error" in event ? event.error : undefined),
    }),
    noteSlowMount: assign({
      failure: { code: "mount_failed", message: `It did not mount within ${activateMs / 1000} s.` },
    }),
  },
}).createMachine({
  id: "node",
  context: ({ input }) => ({ ...input, activated: false, revision: 0, waitingFor: [] }),
  initial: "loading",
  states: {
    loading: {
      invoke: {
        src: "load",
        input: ({ context }) => context,
        onDone: { target: "loaded", actions: assign({ open: ({ event }) => event.output }) },
        onError: { target: "failed", actions: "noteFailure" },
      },
      on: { stop: "stopped", takeOver: { actions: assign({ held: false }) } },
    },
    loaded: {
      always: { guard: "isCleared", target: "opening" },
      on: { stop: "stopped", takeOver: "opening" },
    },
    opening: {
      invoke: {
        src: "open",
        input: ({ context }) => context,
        onDone: { target: "joining", actions: assign({ service: ({ event }) => event.output }) },
        onError: { target: "failed", actions: "noteFailure" },
      },
      on: { stop: "stopped" },
    },
    joining: {
      invoke: {
        src: "register",
        input: ({ context }) => context,
        onDone: "serving",
        onError: { target: "draining", actions: "noteFailure" },
      },
      on: { stop: "draining" },
    },
    serving: {
      entry: assign({ waitingFor: ({ context }) => loaded(context).missing?.() ?? [] }),
      invoke: { src: "serve", input: ({ context }) => context },
      initial: "waiting",
      states: {
        waiting: {
          tags: "ready",
          always: [
            { guard: and(["needsMet", "isActivated"]), target: "active" },
            { guard: "needsMet", target: "mounting" },
          ],
        },
        mounting: {
          invoke: {
            src: "activate",
            input: ({ context }) => context,
            onDone: { target: "active", actions: assign({ activated: true }) },
            onError: { target: "#draining", actions: "noteFailure" },
          },
          after: { [activateMs]: { target: "#draining", actions: "noteSlowMount" } },
        },
        active: { tags: "ready", always: { guard: "needsMissing", target: "waiting" } },
      },
      on: {
        needs: { actions: assign({ waitingFor: ({ event }) => event.missing }) },
        worked: { actions: assign({ worked: true }) },
        revised: { actions: assign({ revision: ({ context }) => context.revision + 1 }) },
        stop: "draining",
        fail: { target: "draining", actions: "noteFailure" },
      },
    },
    draining: {
      id: "draining",
      invoke: {
        src: "drain",
        input: ({ context }) => context,
        onDone: [{ guard: "hasFailed", target: "failed" }, { target: "stopped" }],
        onError: { target: "failed", actions: "noteFailure" },
      },
    },
    stopped: { type: "final" },
    failed: { type: "final" },
  },
});
