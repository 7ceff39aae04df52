import { appendFileSync } from "node:fs";
import { definePlugin, tool } from "logos-harness";
import { z } from "zod";

export default definePlugin({
  tools: {
    send_mail: tool({
      description: "Sends an email",
      input: z.object({ to: z.string(), text: z.string() }),
      // A mail cannot be taken back, so Logos never sends it twice, and refuses to regenerate its turn.
      effect: "outward",
      approval: true,
      run(mail) {
        // This file stands in for the mail server, so that you can see what was sent.
        appendFileSync("outbox.txt", `${JSON.stringify(mail)}\n`);
        return "Sent.";
      },
    }),
  },
});
