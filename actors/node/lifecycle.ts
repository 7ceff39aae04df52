// The statechart that every plugin, model node, harness and observer runs: load the code, open the
// stream, register on the bus, serve, and drain. Each kind of node supplies a `Service`. The state
// names are stored, and shown by `logos ps`.
import { and, assign, fromCallback, fromPromise, setup } from "xstate";
import type { Bus, Provider, Registration } from "../../protocol/bus/bus.ts";
import { type Failure, toFailure } from "../../protocol/errors.ts";

/** A node that has loaded its code and opened its stream. */
export interface Service extends Provider {
  registration: Registration;
  /** Warnings to show to whoever runs the system. */
  warnings?: string[];
  /**
   * Called once the node is in the routing table. The service calls `leave` to stop, with an error
   * if it has failed, and `revise` after it has changed its `registration`.
   */
  serve?(leave: (error?: unknown) => void, revise: () => void): void;
  /** Resolves when the node first answers a call, which shows the supervisor that it is healthy. */
  worked?: Promise<void>;
  /** Returns the tools that the node needs and that nobody offers. */
  missing?(): string[];
  /** Called once, when the node's needs are first met. The node is not active until this resolves. */
  activate?(): Promise<void>;
  /** Refuses new work, finishes what must be finished, and closes the node's stream. */
  drain(): Promise<void>;
}

/** How long a stopping node waits for an abandoned call's answer. The supervisor's grace is longer. */
export const lateAnswerMs = 4000;
const activateMs = 30_000;

/** Claims the node's stream. Until this is called, the node's previous process is undisturbed. */
export type Open = (() => Promise<Service>) & { offer?: Pick<Registration, "provides" | "needs"> };

interface NodeInput {
  bus: Bus;
  load(): Promise<Open>;
  /** If true, the node waits for `takeOver`: until the version it replaces has gone, or its needs are up. */
  standby: boolean;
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
      const checkBus = (): void => {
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
      checkBus();
      return bus.changes.listen(checkBus);
    }),
    activate: fromPromise<void, NodeContext>(async ({ input }) => loaded(input).activate?.()),
    drain: fromPromise<void, NodeContext>(({ input }) => loaded(input).drain()),
  },
  guards: {
    isCleared: ({ context }) => !context.standby,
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
      on: { stop: "stopped", takeOver: { actions: assign({ standby: false }) } },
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
