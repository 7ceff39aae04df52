import { appendFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { definePlugin, tool } from "logos-harness";
import { z } from "zod";

export default definePlugin({
  tools: {
    pay: tool({
      input: z.object({ reference: z.string() }),
      effect: "outward",
      // The pauses let a kill fall before the payment, or between it and its record.
      async run({ reference }) {
        await sleep(50);
        appendFileSync("ledger", `${reference}\n`);
        await sleep(50);
        return "paid";
      },
    }),
  },
});
