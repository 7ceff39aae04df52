// The chart that the `sessions` property runs. It takes events and sets timers in every state, and
// hands a prompt that begins with ">" to a sub-agent, which runs this same chart.
import { assign, emit, enqueueActions, raise, setup } from "xstate";
import { agentLoop } from "../../actors/harness/agent/default-agent.ts";
import type { Agent } from "../../actors/harness/agent/definition.ts";
import { steps } from "../../actors/harness/agent/steps.ts";

/** The numbers of the events that the chart has accepted, and of the timers that have fired. */
export type Context = { events: number[]; rung: number[] };

type Event =
  | { type: "prompt"; text: string }
  | { type: "note"; n: number }
  | { type: "remind"; n: number; ms: number }
  | { type: "ring"; n: number };

const machine = setup({
  types: { context: {} as Context, events: {} as Event },
  actors: { ...steps, loop: agentLoop },
}).createMachine({
  context: { events: [], rung: [] },
  initial: "ready",
  on: {
    note: { actions: assign({ events: ({ context, event }) => [...context.events, event.n] }) },
    remind: {
      actions: [
        assign({ events: ({ context, event }) => [...context.events, event.n] }),
        raise(({ event }) => ({ type: "ring", n: event.n }), { delay: ({ event }) => event.ms }),
      ],
    },
    ring: {
      actions: enqueueActions(({ context, event: { n }, enqueue }) => {
        enqueue.assign({ rung: [...context.rung, n] });
        const input = { name: "a_pay", args: { n, ms: 0 } };
        enqueue.spawnChild("tool", { id: `ring${n}`, input });
      }),
    },
    // A timer's payment that fails does not fail the turn.
    ["xstate.error.actor.*" as string]: {},
  },
  states: {
    ready: {
      tags: "idle",
      on: {
        prompt: [
          { guard: ({ event }) => event.text.startsWith(">"), target: "delegating" },
          { target: "working" },
        ],
      },
    },
    working: { invoke: { src: "loop", onDone: "ready" } },
    delegating: {
      invoke: {
        src: "agent",
        input: ({ event }) => ({
          agent: "self",
          prompt: "text" in event ? event.text.slice(1) : "",
        }),
        onDone: {
          target: "ready",
          actions: emit(({ event }) => ({ type: "reply", text: event.output.text })),
        },
        onError: {
          target: "ready",
          actions: emit(({ event }) => ({ type: "reply", text: JSON.stringify(event.error) })),
        },
      },
    },
  },
});

export const agent: Agent = { machine };
agent.agents = { self: agent };
