// An agent that runs the built-in loop, unless its prompt tells it to crash or to spin. Either happens
// after the step is recorded, so each harness that resumes the session does it again.
import { agentLoop, defineAgent } from "logos-harness";
import { fromPromise, setup } from "xstate";

const misbehave = fromPromise<never, string>(({ input }) => {
  while (input === "spin");
  return new Promise(() =>
    setTimeout(() => {
      throw new Error("The chart crashed.");
    }),
  );
});

const machine = setup({
  types: { events: {} as { type: "prompt"; text: string } },
  actors: { misbehave, loop: agentLoop },
}).createMachine({
  initial: "ready",
  states: {
    ready: {
      tags: "idle",
      on: {
        prompt: [
          { guard: ({ event }) => /^(crash|spin)$/.test(event.text), target: "misbehaving" },
          { target: "working", actions: ({ event }) => console.log(`Asked: ${event.text}`) },
        ],
      },
    },
    misbehaving: { invoke: { src: "misbehave", input: ({ event }) => event.text } },
    working: { invoke: { src: "loop", onDone: "ready" } },
  },
});

export default defineAgent({ machine });
