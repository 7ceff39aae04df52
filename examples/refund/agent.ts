// logos run "Please refund A2" --session r1     A large refund waits for a manager.
// logos send r1 approve                         Then for the cooling-off timer.
// logos resume r1                               And is paid: see bank.txt.
// A1 is small, A3's card is closed, and A4's bank does not answer.
import { defineAgent, type Steps, steps } from "logos-harness";
import { assign, emit, setup } from "xstate";
import { z } from "zod";
import type shop from "./shop.ts";

const { model, tool } = steps as Steps<typeof shop>;

const machine = setup({
  types: {
    context: {} as { order: string; amount: number },
    events: {} as
      | { type: "prompt"; text: string }
      | { type: "approve" | "reject" | "withdraw" | "logos.abort" },
  },
  actors: {
    readRequest: model.returning(z.object({ order: z.string() })),
    findOrder: tool.named("find_order"),
    book: tool.named("book_refund"),
    unbook: tool.named("unbook_refund"),
    pay: tool.named("pay"),
  },
  actions: { say: emit((_, text: string) => ({ type: "reply", text })) },
  guards: { isLarge: ({ context }) => context.amount > 100 },
  delays: { managerDeadline: 3 * 24 * 60 * 60_000, coolingOff: 2000 },
}).createMachine({
  id: "refund",
  context: { order: "", amount: 0 },
  initial: "ready",
  states: {
    ready: { tags: "idle", on: { prompt: "reading" } },
    reading: {
      invoke: {
        src: "readRequest",
        input: { system: "Find the number of the order that the customer wants refunded." },
        onDone: { target: "finding", actions: assign(({ event }) => event.output) },
        onError: "asking",
      },
    },
    finding: {
      invoke: {
        src: "findOrder",
        input: ({ context: { order } }) => ({ order }),
        onDone: { target: "deciding", actions: assign(({ event }) => event.output) },
        onError: "asking",
      },
    },
    asking: {
      entry: { type: "say", params: "Which order is it? Its number looks like A1." },
      tags: "idle",
      on: { prompt: "reading" },
    },
    deciding: { always: [{ guard: "isLarge", target: "withManager" }, "coolingOff"] },
    // Idle, so the turn ends here. Its timer runs on, with no process.
    withManager: {
      entry: { type: "say", params: "A manager has to approve that much." },
      tags: "idle",
      on: { approve: "coolingOff", reject: "declined" },
      after: { managerDeadline: "declined" },
    },
    coolingOff: { on: { withdraw: "declined" }, after: { coolingOff: "booking" } },
    booking: {
      invoke: {
        src: "book",
        input: ({ context: { order } }) => ({ order }),
        onDone: "paying",
        onError: "declined",
      },
    },
    paying: {
      // A cancel would otherwise put the chart back where it last rested, though the money may have gone.
      on: { "logos.abort": "uncertain" },
      invoke: {
        src: "pay",
        input: ({ context }) => context,
        onDone: "paid",
        onError: [
          // The money may have gone, so the booking must stand until someone has looked.
          {
            guard: ({ event }) => (event.error as { code: string }).code === "outcome_unknown",
            target: "uncertain",
          },
          "compensating",
        ],
      },
    },
    compensating: {
      on: { "logos.abort": { target: "compensating", reenter: true } },
      invoke: { src: "unbook", input: ({ context: { order } }) => ({ order }), onDone: "failed" },
    },
    paid: { type: "final", entry: { type: "say", params: "The refund is on its way." } },
    declined: { type: "final", entry: { type: "say", params: "There will be no refund." } },
    failed: { type: "final", entry: { type: "say", params: "The bank refused the refund." } },
    uncertain: { type: "final", entry: { type: "say", params: "We are checking with the bank." } },
  },
});

export default defineAgent({ machine });
