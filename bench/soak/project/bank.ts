import { appendFileSync } from "node:fs";
import { definePlugin, tool } from "logos-harness";
import { z } from "zod";

export default definePlugin({
  tools: {
    pay: tool({
      input: z.object({ reference: z.string() }),
      effect: "outward",
      run: ({ reference }) => appendFileSync("ledger", `${reference}\n`),
    }),
  },
});
