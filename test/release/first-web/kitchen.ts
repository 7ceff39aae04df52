import { setTimeout as sleep } from "node:timers/promises";
import { definePlugin, tool } from "logos-harness";

export default definePlugin({
  state: { cups: 0 },
  tools: {
    brew: tool({
      description: "Brew a cup, and say how many have been brewed",
      effect: "state",
      async run(_, ctx) {
        // Long enough to kill the server in the middle of it.
        await sleep(500);
        return ++ctx.state.cups;
      },
    }),
  },
});
