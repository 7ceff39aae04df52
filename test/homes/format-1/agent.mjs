import { defineAgent, steps } from "logos-harness";
import { setup } from "xstate";

export default defineAgent({
  machine: setup({ actors: steps }).createMachine({
    context: { item: "chart" },
    initial: "ready",
    states: {
      ready: { tags: "idle", on: { prompt: "delegating" } },
      delegating: { invoke: { src: "agent", input: { prompt: "count" }, onDone: "waiting" } },
      waiting: { after: { 5000: "counting" } },
      counting: {
        invoke: {
          src: "tool",
          input: ({ context }) => ({ name: "count", args: context }),
          onDone: "ready",
        },
      },
    },
  }),
});
