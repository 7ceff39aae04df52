import { appendFileSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { definePlugin, tool } from "logos-harness";
import { z } from "zod";
import { pause } from "./pause.ts";

const invoice = z.object({ number: z.int(), payee: z.string(), amount: z.number() });
type Invoice = z.infer<typeof invoice>;

function inbox(): Invoice[] {
  return readdirSync("inbox").map((file) => JSON.parse(readFileSync(`inbox/${file}`, "utf8")));
}

// None of these tools looks for repeats. Running one twice would book or pay twice.
export default definePlugin({
  state: { ledger: [] as Invoice[] },
  tools: {
    read_inbox: tool({ description: "List the invoices", effect: "read", run: inbox }),
    book: tool({
      description: "Enter an invoice in the ledger",
      input: invoice,
      effect: "state",
      async run(entry, ctx) {
        ctx.state.ledger.push(entry);
        await pause(`book-${entry.number}`);
        return { entries: ctx.state.ledger.length };
      },
    }),
    pay: tool({
      description: "Pay an invoice. This cannot be taken back.",
      input: invoice,
      effect: "outward",
      async run({ number, payee, amount }) {
        appendFileSync("payments.csv", `${number},${payee},${amount}\n`);
        await pause(`pay-${number}`);
        return { paid: amount };
      },
    }),
    write_summary: tool({
      description: "Write the ledger to summary.txt",
      effect: "idempotent",
      run(_, { state: { ledger } }) {
        const lines = ledger.map(({ number, amount }) => `Invoice ${number}: ${amount}\n`);
        writeFileSync("summary.txt", lines.join(""));
        return { invoices: ledger.length, total: ledger.reduce((sum, e) => sum + e.amount, 0) };
      },
    }),
  },
});
