import { assign, fromCallback, fromPromise, setup } from "xstate";
import type { Bus, Provider, Registration } from "../protocol/bus.ts";
import { type Failure, toFailure } from "../protocol/errors.ts";

/** What a plugin, a model or a harness is, once it has loaded. */
export interface Service extends Provider {
  registration: Registration;
  /** Called once the node is in the table. `leave` ends it, with the error if there was one. */
  serve?(leave: (error?: unknown) => void): void;
  /** The capabilities that it needs and that nobody offers. */
  missing?(): string[];
  /** Takes no new work, finishes what must be finished, and closes its stream. */
  drain(): Promise<void>;
}

export interface NodeInput {
  bus: Bus;
  load(): Promise<Service>;
}

interface NodeContext extends NodeInput {
  service?: Service;
  waitingFor: string[];
  failure?: Failure;
}

type NodeEvent =
  { type: "stop" } | { type: "fail"; error: unknown } | { type: "needs"; missing: string[] };

function loaded({ service }: NodeContext): Service {
  if (!service) throw new Error("The node has not loaded.");
  return service;
}

/** The lifecycle of every node that provides something. */
export const nodeMachine = setup({
  types: { input: {} as NodeInput, context: {} as NodeContext, events: {} as NodeEvent },
  actors: {
    load: fromPromise<Service, NodeContext>(({ input }) => input.load()),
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
      service.serve?.((error) => sendBack(error ? { type: "fail", error } : { type: "stop" }));
      look();
      return bus.changes.listen(look);
    }),
    drain: fromPromise<void, NodeContext>(({ input }) => loaded(input).drain()),
  },
  guards: {
    needsMet: ({ context }) => context.waitingFor.length === 0,
    needsMissing: ({ context }) => context.waitingFor.length > 0,
    hasFailed: ({ context }) => context.failure !== undefined,
  },
  actions: {
    noteFailure: assign({
      failure: ({ context, event }) =>
        context.failure ?? toFailure("error" in event ? event.error : undefined),
    }),
  },
}).createMachine({
  id: "node",
  context: ({ input }) => ({ ...input, waitingFor: [] }),
  initial: "loading",
  states: {
    loading: {
      invoke: {
        src: "load",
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
      tags: "ready",
      invoke: { src: "serve", input: ({ context }) => context },
      initial: "active",
      states: {
        active: { always: { guard: "needsMissing", target: "waiting" } },
        waiting: { always: { guard: "needsMet", target: "active" } },
      },
      on: {
        needs: { actions: assign({ waitingFor: ({ event }) => event.missing }) },
        stop: "draining",
        fail: { target: "draining", actions: "noteFailure" },
      },
    },
    draining: {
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
