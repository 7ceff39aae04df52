import { appendFileSync } from "node:fs";
import { definePlugin, LogosError, tool } from "logos-harness";
import { z } from "zod";

const orders: Record<string, { amount: number; card: "good" | "closed" | "silent" }> = {
  A1: { amount: 20, card: "good" },
  A2: { amount: 900, card: "good" },
  A3: { amount: 35, card: "closed" },
  A4: { amount: 40, card: "silent" },
};

const Order = z.object({ order: z.string() });

/** The bank is a file here, so that you can see what was paid. */
function bank(line: string): void {
  appendFileSync("bank.txt", `${line}\n`);
}

export default definePlugin({
  state: { refunded: {} as Record<string, true> },
  tools: {
    find_order: tool({
      input: Order,
      examples: [{ order: "A1" }],
      effect: "read",
      run({ order }) {
        if (!Object.hasOwn(orders, order)) throw new Error(`there is no order ${order}`);
        return { amount: orders[order]?.amount ?? 0 };
      },
    }),
    book_refund: tool({
      input: Order,
      effect: "state",
      run({ order }, { state }) {
        if (state.refunded[order]) throw new Error(`${order} is refunded already`);
        state.refunded[order] = true;
      },
    }),
    unbook_refund: tool({
      input: Order,
      effect: "state",
      run({ order }, { state }) {
        delete state.refunded[order];
      },
    }),
    pay: tool({
      input: Order.extend({ amount: z.number() }),
      run({ order, amount }) {
        const { card } = orders[order] ?? {};
        if (card === "closed") throw new Error("the card is closed");
        if (card === "silent") throw new LogosError("outcome_unknown", "The bank did not answer.");
        bank(`paid ${amount} for ${order}`);
      },
      compensate: ({ order, amount }) => bank(`charged ${amount} again for ${order}`),
    }),
  },
});
