// The chart of the `patterns` property. It makes a prompt's calls itself, as a saga: a retried check, and
// then a map of tool steps or of sub-agents. A cancel or a failure takes back what the turn has done.
import { assign, emit, sendParent, sendTo, setup } from "xstate";
import { type AgentEvent, defineAgent } from "../../actors/harness/agent/definition.ts";
import { map } from "../../actors/harness/agent/map.ts";
import { retry } from "../../actors/harness/agent/retry.ts";
import { savepoint, steps, subAgent } from "../../actors/harness/agent/steps.ts";
import type { Json } from "../../protocol/json.ts";
import type { Context } from "./agent.ts";

type Call = { name: string; args: Json };

export const concurrency = 2;
export const attempts = 3;

/** The test lets `outcome_unknown` through, so only the retry's own rule keeps a payment from repeating. */
const call = retry(steps.tool, {
  attempts,
  backoffMs: 20,
  on: ({ code }) => code === "tool_failed" || code === "outcome_unknown",
});

/** A sub-agent that makes one call, once its parent has answered its event. */
const worker = setup({
  types: { input: {} as Call, context: {} as { call: Call; output?: Json } },
  actors: { call },
}).createMachine({
  context: ({ input }) => ({ call: input }),
  output: ({ context }) => context.output,
  initial: "asking",
  on: { "logos.abort": ".tidying" },
  states: {
    asking: { entry: sendParent({ type: "ask" }), on: { go: "calling" } },
    calling: {
      invoke: {
        src: "call",
        input: ({ context }) => context.call,
        onDone: { target: "done", actions: assign({ output: ({ event }) => event.output }) },
      },
    },
    tidying: { after: { 30: "done" } },
    done: { type: "final", entry: sendParent({ type: "bye" }) },
  },
});

const agents = { worker: { machine: worker } };

const turn = savepoint("turn");

const machine = setup({
  types: {
    context: {} as Context & { calls: Call[]; delegates: boolean },
    events: {} as AgentEvent | { type: "note"; n: number } | { type: "ask" | "bye" },
  },
  actors: {
    call,
    calls: map(call, { concurrency }),
    workers: map(subAgent(agents, "worker"), { concurrency }),
    undo: turn.undo,
  },
  actions: {
    reply: emit((_, output: unknown[]) => ({ type: "reply", text: JSON.stringify(output) })),
  },
}).createMachine({
  context: { events: [], rung: [], calls: [], delegates: false },
  initial: "ready",
  on: {
    note: { actions: assign({ events: ({ context, event }) => [...context.events, event.n] }) },
  },
  states: {
    ready: {
      id: "ready",
      tags: "idle",
      on: {
        prompt: {
          target: "working",
          actions: assign(({ event: { text } }) => ({
            calls: JSON.parse(text.replace(/^>+/, "")).flat(),
            delegates: text.startsWith(">"),
          })),
        },
      },
    },
    working: {
      entry: turn,
      on: { "logos.abort": "undoing" },
      initial: "checking",
      states: {
        checking: {
          invoke: {
            src: "call",
            input: { name: "a_check", args: { n: 0 } },
            onDone: [
              { guard: ({ context }) => context.delegates, target: "delegating" },
              "calling",
            ],
          },
        },
        calling: {
          invoke: {
            src: "calls",
            input: ({ context }) => context.calls,
            onDone: {
              target: "#ready",
              actions: { type: "reply", params: ({ event }) => event.output },
            },
          },
        },
        delegating: {
          on: { ask: { actions: sendTo("workers", { type: "go" }) }, bye: {} },
          invoke: {
            id: "workers",
            src: "workers",
            input: ({ context }) => context.calls,
            onDone: {
              target: "#ready",
              actions: { type: "reply", params: ({ event }) => event.output },
            },
          },
        },
      },
    },
    undoing: { invoke: { src: "undo", onDone: "ready", onError: "ready" } },
  },
});

export const patternsAgent = defineAgent({
  machine,
  agents,
  events: { note: { type: "object", properties: { n: { type: "number" } }, required: ["n"] } },
});
