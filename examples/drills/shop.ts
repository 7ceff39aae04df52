import { existsSync, readdirSync, truncateSync } from "node:fs";
import { definePlugin, tool } from "logos-harness";
import { z } from "zod";
import { append, linesOf } from "./world.ts";

const input = z.object({ order: z.string() });
const fileOf = (order: string): string => `filed-${order.split(".")[0]}`;

// One tool for each effect. None looks for repeats, so any that Logos let through would show.
export default definePlugin({
  state: { booked: {} as Record<string, number> },
  // The carrier takes each key once, and a file with no lines is as good as none.
  observe: () =>
    (existsSync("world") ? readdirSync("world") : []).flatMap((name) =>
      (name === "shipped" ? [...new Set(linesOf(name))].sort() : linesOf(name)).map(
        (line) => `${name}: ${line}`,
      ),
    ),
  tools: {
    look: tool({ description: "Say who is serving", effect: "read", run: () => process.pid }),
    booked: tool({
      description: "Say how often each order was booked",
      effect: "read",
      run: (_, ctx) => ctx.state.booked,
    }),
    book: tool({
      description: "Book an order",
      input,
      effect: "state",
      run: ({ order }, { state }) => (state.booked[order] = (state.booked[order] ?? 0) + 1),
    }),
    file: tool({
      description: "Add an order to its customer's file",
      input,
      effect: "reversible",
      keys: ({ order }) => [fileOf(order)],
      anchor: ({ order }) => ({ name: fileOf(order), lines: linesOf(fileOf(order)) }),
      run: ({ order }) => append(fileOf(order), order),
      undo({ name, lines }) {
        const bytes = lines.reduce((sum, line) => sum + Buffer.byteLength(line) + 1, 0);
        if (existsSync(`world/${name}`)) truncateSync(`world/${name}`, bytes);
      },
    }),
    ship: tool({
      description: "Ask the carrier, who takes each key once, to ship an order",
      input,
      effect: "idempotent",
      run: ({ order }, { key }) => append("shipped", `${order} ${key}`),
    }),
    pay: tool({
      description: "Pay for an order",
      input,
      effect: "outward",
      run: ({ order }) => append("paid", order),
    }),
    trip: tool({
      description: "Start something that fails, and forget it",
      effect: "read",
      run: () => void Promise.reject(new Error("nobody waits for this")),
    }),
  },
});
