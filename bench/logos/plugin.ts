import { subscribe } from "node:diagnostics_channel";
import type { Socket } from "node:net";
import { definePlugin, tool } from "logos-harness";
import { z } from "zod";

// Refuse every direct link, so that this plugin's calls come through the router.
if (process.env.ROUTED)
  subscribe("net.server.socket", (event) => (event as { socket: Socket }).socket.destroy());

const input = z.object({ text: z.string() });
const prefix = process.env.PREFIX ?? "";

export default definePlugin({
  state: { count: 0, buckets: {} as Record<string, Record<string, string>> },
  tools: {
    [`${prefix}echo`]: tool({ input, effect: "read", run: ({ text }) => text }),
    [`${prefix}pid`]: tool({ effect: "read", run: () => process.pid }),
    [`${prefix}note`]: tool({
      input,
      effect: "state",
      run({ text }, { state }) {
        state.count += 1;
        return text;
      },
    }),
    [`${prefix}keep`]: tool({
      input,
      effect: "state",
      run({ text }, { state }) {
        const bucket = Math.floor(++state.count / 100);
        state.buckets[bucket] ??= {};
        Object.assign(state.buckets[bucket], { [state.count]: text });
        return state.count;
      },
    }),
    [`${prefix}spin`]: tool({
      effect: "read",
      run() {
        let sum = 0;
        for (let n = 0; n < 2e8; n += 1) sum = (sum + n) | 0;
        return sum;
      },
    }),
  },
});
