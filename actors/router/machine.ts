// The router's statechart, which the router process runs. It listens, gives the previous router's
// nodes time to reconnect, opens a new generation of the routing table, and stops once only
// observers are left. `RouterCore` does the routing itself.
import { assign, fromCallback, fromPromise, not, setup } from "xstate";
import { type Failure, toFailure } from "../../protocol/errors.ts";
import type { NodeRow } from "../../protocol/messages.ts";
import { type Listener, listen } from "../../protocol/wire/listener.ts";
import { RouterCore } from "./core.ts";
import type { MembershipOptions } from "./membership.ts";

export type RouterInput = MembershipOptions & {
  token: string;
  /**
   * Creates the core. The default is a plain `RouterCore`, and a cluster passes a `ClusterRouter`.
   */
  createCore?(onChange: () => void): RouterCore;
};

interface RouterContext {
  token: string;
  core: RouterCore;
  listener?: Listener;
  failure?: Failure;
}

type RouterEvent = { type: "changed" } | { type: "stop" };

const livenessPollMs = 20;

/** Removes the rows of the absent nodes for which `isGone` returns true. */
function removeAbsent({ core }: RouterContext, isGone: (node: NodeRow) => boolean): void {
  const { membership } = core;
  for (const node of membership.table.nodes()) {
    if (membership.absent.has(node.id) && isGone(node)) core.removeRow(node);
  }
}

export const routerMachine = setup({
  types: { input: {} as RouterInput, context: {} as RouterContext, events: {} as RouterEvent },
  actors: {
    listen: fromPromise<Listener, RouterContext>(async ({ input: { token, core } }) => {
      await core.join();
      return listen({
        token: () => token,
        accept: (link, hello) => core.accept(link, hello),
      });
    }),
    // Polls for the deaths of absent nodes, which have no connection whose closing would show it.
    rollCall: fromCallback<RouterEvent, RouterContext>(({ input, sendBack }) => {
      const timer = setInterval(() => {
        removeAbsent(input, (node) => input.core.hasDied(node));
        sendBack({ type: "changed" });
      }, livenessPollMs);
      return () => clearInterval(timer);
    }),
  },
  guards: {
    everyoneIsBack: ({ context }) => context.core.membership.absent.size === 0,
    hasResident: ({ context }) =>
      context.core.membership.table.nodes().some(({ role }) => role !== "observer"),
  },
  actions: {
    dropUntraceable: ({ context }) => removeAbsent(context, ({ pid }) => pid === undefined),
    dropAbsent: ({ context }) => removeAbsent(context, () => true),
    openWithSnapshot: ({ context }) => context.core.open(),
    hangUp: ({ context }) => void context.listener?.close(),
  },
  delays: { gatheringTime: 1000, longestAbsence: 60_000, desertedTime: 3000 },
}).createMachine({
  id: "router",
  context: ({ input: { token, createCore, ...origin }, self }) => {
    const onChange = (): void => {
      // Connections keep closing after the router has stopped.
      if (self.getSnapshot().status === "active") self.send({ type: "changed" });
    };
    return { token, core: createCore?.(onChange) ?? new RouterCore(origin, onChange) };
  },
  initial: "starting",
  // Handling `changed`, even with an empty action, makes XState re-evaluate the `always` guards.
  on: { stop: ".stopped", changed: { actions: assign({}) } },
  states: {
    starting: {
      invoke: {
        src: "listen",
        input: ({ context }) => context,
        onDone: { target: "gathering", actions: assign({ listener: ({ event }) => event.output }) },
        onError: {
          target: "failed",
          actions: assign({ failure: ({ event }) => toFailure(event.error) }),
        },
      },
    },
    // Nodes that reconnect in this state need no event, since the first snapshot shows them as
    // never having left.
    gathering: {
      tags: "ready",
      invoke: { src: "rollCall", input: ({ context }) => context },
      always: { guard: "everyoneIsBack", target: "open" },
      after: { gatheringTime: { target: "open", actions: "dropUntraceable" } },
    },
    open: {
      tags: "ready",
      entry: "openWithSnapshot",
      initial: "awaiting",
      states: {
        // A process that is busy or frozen is still alive, so its row stays until `longestAbsence`.
        awaiting: {
          invoke: { src: "rollCall", input: ({ context }) => context },
          always: { guard: "everyoneIsBack", target: "active" },
          after: { longestAbsence: { actions: "dropAbsent" } },
        },
        active: { always: { guard: not("hasResident"), target: "deserted" } },
        deserted: {
          always: { guard: "hasResident", target: "active" },
          after: { desertedTime: "#router.stopped" },
        },
      },
    },
    stopped: { type: "final", entry: "hangUp" },
    failed: { type: "final" },
  },
});
