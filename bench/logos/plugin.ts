import { subscribe } from "node:diagnostics_channel";
import type { Socket } from "node:net";
import { definePlugin, tool } from "logos-harness";
import { z } from "zod";

// Refuse every direct link, so that this plugin's calls come through the router.
if (process.env.ROUTED)
  subscribe("net.server.socket", (event) => (event as { socket: Socket }).socket.destroy());

const input = z.object({ text: z.string() });
const prefix = process.env.PREFIX ?? "";

// The measure of a round among many tools counts on there being five.
export default definePlugin({
  state: { count: 0 },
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
    [`${prefix}shout`]: tool({ input, effect: "read", run: ({ text }) => text.toUpperCase() }),
    [`${prefix}count`]: tool({ effect: "read", run: (_, { state }) => state.count }),
  },
});
