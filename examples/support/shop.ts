import { appendFileSync, readFileSync } from "node:fs";
import { definePlugin, tool } from "logos-harness";
import { z } from "zod";

/** This list stands in for the shop's database. */
const orders = [
  { id: "A1", customer: "ann", item: "mug", cents: 1500, card: "4111 1111 1111 1111" },
  { id: "A2", customer: "ann", item: "lamp", cents: 24000, card: "4111 1111 1111 1111" },
  { id: "B1", customer: "bob", item: "kettle", cents: 6000, card: "5555 5555 5555 4444" },
];

/** `owner` comes from the session, so the model cannot ask for someone else's orders. */
function ordersOf(owner: string | undefined): typeof orders {
  return orders.filter(({ customer }) => customer === owner);
}

function orderOf(owner: string | undefined, id: string): (typeof orders)[number] {
  const order = ordersOf(owner).find((each) => each.id === id);
  if (!order) throw new Error(`you have no order ${id}`);
  return order;
}

export default definePlugin({
  // Each customer has a `state` of their own, which all their sessions share.
  scope: "owner",
  state: { photos: {} as Record<string, string> },
  tools: {
    list_orders: tool({
      description: "Lists the customer's orders",
      effect: "read",
      run: (_, { owner }) => ordersOf(owner),
    }),
    report_damage: tool({
      description: "Files the customer's latest photo as proof that an order came damaged",
      input: z.object({ order: z.string() }),
      effect: "state",
      async run({ order }, { owner, state, files }) {
        const photo = (await files()).findLast(({ mediaType }) => mediaType.startsWith("image/"));
        if (!photo) throw new Error("the customer has sent no photo");
        state.photos[orderOf(owner, order).id] = photo.id;
        return { photo: photo.name };
      },
    }),
    refund: tool({
      description: "Pays back some or all of an order's price",
      input: z.object({ order: z.string(), cents: z.int().positive() }),
      approval: ({ cents }) => cents > 10000,
      run({ order, cents }, { owner }) {
        if (cents > orderOf(owner, order).cents) throw new Error("that is more than it cost");
        // The bank is a file here, so that you can see what was paid. Each order is refunded only once, or
        // many small refunds would need no approval.
        if (readFileSync("bank.txt", { encoding: "utf8", flag: "a+" }).includes(` for ${order}\n`))
          throw new Error(`${order} is refunded already`);
        appendFileSync("bank.txt", `paid ${cents} cents to ${owner} for ${order}\n`);
        return { cents };
      },
    }),
  },
});
