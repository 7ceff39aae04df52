import { assign, fromCallback, fromPromise, not, setup } from "xstate";
import { type Failure, toFailure } from "../../protocol/errors.ts";
import type { NodeRow } from "../../protocol/messages.ts";
import { type Listener, listen } from "../../protocol/wire/listener.ts";
import { Switchboard } from "./core.ts";
import type { Origin } from "./membership.ts";

export type RouterInput = Origin & {
  token: string;
  /** In a cluster, makes what stands in for the switchboard. */
  gateway?(onChange: () => void): Switchboard;
};

interface RouterContext {
  token: string;
  switchboard: Switchboard;
  listener?: Listener;
  failure?: Failure;
}

type RouterEvent = { type: "changed" } | { type: "stop" };

const rollCallMs = 20;

/** Takes out of the table the absent nodes that `gone` picks. */
function giveUpOn({ switchboard }: RouterContext, gone: (node: NodeRow) => boolean): void {
  const { supply } = switchboard;
  for (const node of supply.table.nodes()) {
    if (supply.absent.has(node.id) && gone(node)) switchboard.dismiss(node);
  }
}

export const routerMachine = setup({
  types: { input: {} as RouterInput, context: {} as RouterContext, events: {} as RouterEvent },
  actors: {
    listen: fromPromise<Listener, RouterContext>(async ({ input: { token, switchboard } }) => {
      await switchboard.join();
      return listen({
        token: () => token,
        accept: (link, hello) => switchboard.accept(link, hello),
      });
    }),
    // An absent node has no connection whose end would tell of its death.
    rollCall: fromCallback<RouterEvent, RouterContext>(({ input, sendBack }) => {
      const timer = setInterval(() => {
        giveUpOn(input, (node) => input.switchboard.hasDied(node));
        sendBack({ type: "changed" });
      }, rollCallMs);
      return () => clearInterval(timer);
    }),
  },
  guards: {
    everyoneIsBack: ({ context }) => context.switchboard.supply.absent.size === 0,
    hasResident: ({ context }) =>
      context.switchboard.supply.table.nodes().some(({ role }) => role !== "observer"),
  },
  actions: {
    dropUntraceable: ({ context }) => giveUpOn(context, ({ pid }) => pid === undefined),
    dropAbsent: ({ context }) => giveUpOn(context, () => true),
    openWithSnapshot: ({ context }) => context.switchboard.open(),
    hangUp: ({ context }) => void context.listener?.close(),
  },
  delays: { gatheringTime: 1000, longestAbsence: 60_000, desertedTime: 3000 },
}).createMachine({
  id: "router",
  context: ({ input: { token, gateway, ...origin }, self }) => {
    const onChange = (): void => {
      // Connections go on closing after it has stopped.
      if (self.getSnapshot().status === "active") self.send({ type: "changed" });
    };
    return { token, switchboard: gateway?.(onChange) ?? new Switchboard(origin, onChange) };
  },
  initial: "starting",
  // A handled event makes the eventless transitions look again.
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
    // Nodes that return now need no event: the first snapshot shows them as never having left.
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
        // A process that is busy or frozen is still alive, so its row stays.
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
