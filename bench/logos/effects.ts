// An echo for each effect that records its calls. The tool's name is its effect.
import { definePlugin, tool } from "logos-harness";
import { z } from "zod";

const input = z.object({ text: z.string() });
const run = ({ text }: { text: string }): string => text;

export default definePlugin({
  state: { count: 0 },
  tools: {
    state: tool({
      input,
      effect: "state",
      run({ text }, { state }) {
        state.count += 1;
        return text;
      },
    }),
    idempotent: tool({ input, effect: "idempotent", run }),
    reversible: tool({ input, effect: "reversible", anchor: run, run, undo() {} }),
    outward: tool({ input, effect: "outward", run }),
  },
});
