import { assign, fromPromise, setup } from "xstate";
import { type Failure, toFailure } from "../../protocol/errors.ts";
import { type Listener, listen } from "../../protocol/link.ts";
import { Switchboard } from "./switchboard.ts";

export interface RouterInput {
  token: string;
  /** Higher than that of every router before it on this home. */
  generation: number;
  /** The nodes that were alive when the last router died. */
  awaited: string[];
}

interface RouterContext {
  switchboard: Switchboard;
  awaited: string[];
  listener?: Listener;
  failure?: Failure;
}

type RouterEvent = { type: "registered"; id: string } | { type: "stop" };

export const routerMachine = setup({
  types: { input: {} as RouterInput, context: {} as RouterContext, events: {} as RouterEvent },
  actors: {
    listen: fromPromise<Listener, Switchboard>(({ input }) => listen((link) => input.accept(link))),
  },
  guards: { everyoneIsBack: ({ context }) => context.awaited.length === 0 },
  actions: {
    openWithSnapshot: ({ context }) => context.switchboard.open(),
    hangUp: ({ context }) => context.listener?.close(),
  },
  delays: { gatheringTime: 1000 },
}).createMachine({
  id: "router",
  context: ({ input: { token, generation, awaited }, self }) => ({
    awaited,
    switchboard: new Switchboard(token, generation, (id) => self.send({ type: "registered", id })),
  }),
  initial: "starting",
  on: { stop: ".stopped" },
  states: {
    starting: {
      invoke: {
        src: "listen",
        input: ({ context }) => context.switchboard,
        onDone: { target: "gathering", actions: assign({ listener: ({ event }) => event.output }) },
        onError: {
          target: "failed",
          actions: assign({ failure: ({ event }) => toFailure(event.error) }),
        },
      },
    },
    // Opening at once would report every living node as gone.
    gathering: {
      tags: "ready",
      on: {
        registered: {
          actions: assign({
            awaited: ({ context, event }) => context.awaited.filter((id) => id !== event.id),
          }),
        },
      },
      always: { guard: "everyoneIsBack", target: "active" },
      after: { gatheringTime: "active" },
    },
    active: { tags: "ready", entry: "openWithSnapshot" },
    stopped: { type: "final", entry: "hangUp" },
    failed: { type: "final" },
  },
});
