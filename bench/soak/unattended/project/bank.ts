// A bank whose ledger is a file outside every home. It pays whatever it is asked to, even twice under one key.
import { appendFileSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { definePlugin, type ToolContext, tool } from "logos-harness";
import { z } from "zod";

const ledger = "../ledger";

function find(_args: unknown, { key }: ToolContext): { result: string } | null {
  const wasPaid = readFileSync(ledger, "utf8").includes(` ${key} `);
  appendFileSync("../questions", `${wasPaid}\n`);
  return wasPaid ? { result: "paid" } : null;
}

export default definePlugin({
  tools: {
    pay: tool({
      input: z.object({ reference: z.string() }),
      effect: "outward",
      // The pauses let a kill fall before the payment, or between it and its record.
      async run({ reference }, { key }) {
        await sleep(200);
        appendFileSync(ledger, `${reference} ${key} ${Date.now()}\n`);
        await sleep(200);
        return "paid";
      },
      reconcile: process.env.WITHOUT === "reconcile" ? undefined : find,
    }),
  },
});
