// A sub-agent that upgrades one server. It handles no error, since its parent undoes what it did.
import { defineAgent, retry, type Steps, steps, strict } from "logos-harness";
import { setup } from "xstate";
import type fleet from "./fleet.ts";

const { tool } = steps as Steps<typeof fleet>;

type Job = { server: string; version: string };

const machine = strict(
  setup({
    types: { input: {} as Job, context: {} as Job, output: {} as string },
    actors: {
      setDrained: tool.named("set_drained"),
      install: tool.named("install"),
      probe: retry(tool.named("probe"), { attempts: 3, backoffMs: 100 }),
    },
  }),
).createMachine({
  id: "upgrader",
  context: ({ input }) => input,
  output: ({ context }) => context.server,
  initial: "draining",
  states: {
    draining: {
      invoke: {
        src: "setDrained",
        input: ({ context: { server } }) => ({ server, drained: true }),
        onDone: "installing",
      },
    },
    installing: { invoke: { src: "install", input: ({ context }) => context, onDone: "probing" } },
    probing: {
      invoke: { src: "probe", input: ({ context: { server } }) => ({ server }), onDone: "serving" },
    },
    serving: {
      invoke: {
        src: "setDrained",
        input: ({ context: { server } }) => ({ server, drained: false }),
        onDone: "done",
      },
    },
    done: { type: "final" },
  },
});

export default defineAgent({ machine });
