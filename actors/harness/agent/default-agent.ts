// The built-in agent, which a session runs if the config names no other. It is an ordinary chart.
// Its state names and context keys are stored in sessions, so they must not change.

import { assign, enqueueActions, type StateMachine, setup } from "xstate";
import { isNested } from "../../chart/xstate-adapter.ts";
import { type ModelInput, type ModelOutput, steps } from "./steps.ts";

type Ask = Pick<ModelInput, "model" | "system" | "tools" | "prompt">;
// biome-ignore lint/suspicious/noConfusingVoidType: with `undefined`, XState would still demand one.
type LoopInput = Ask | void;

type LoopEvent =
  | { type: "prompt"; text: string }
  | { type: `xstate.done.actor.${string}` | `xstate.error.actor.${string}` };

interface LoopContext {
  /** Whether another chart has invoked the loop as one of its actors. */
  invoked: boolean;
  /** The input of the loop's model steps. */
  ask: Ask;
  /** The number of tool results still due, less one, so that a single call needs no change here. */
  others: number;
  /** The text of the last reply, kept only when the loop is `invoked`. */
  text: string;
}

const onAnswer = [
  { guard: "isLastAnswer", target: "thinking" },
  { actions: "countAnswer" },
] as const;

const loop = setup({
  types: {
    input: {} as LoopInput,
    context: {} as LoopContext,
    events: {} as LoopEvent,
    output: {} as { text: string },
  },
  actors: steps,
  guards: {
    isInvoked: ({ context }) => context.invoked,
    hasCalls: (_, { calls }: ModelOutput) => calls.length > 0,
    isLastAnswer: ({ context }) => context.others === 0,
  },
  actions: {
    countAnswer: assign({ others: ({ context }) => context.others - 1 }),
    startCalls: enqueueActions(({ context, enqueue }, { calls }: ModelOutput) => {
      enqueue.assign({ others: calls.length - 1, ask: { ...context.ask, prompt: undefined } });
      for (const input of calls) enqueue.spawnChild("tool", { id: `call${input.asked}`, input });
    }),
  },
}).createMachine({
  id: "agent",
  context: ({ input, self }) => ({
    invoked: isNested(self),
    ask: (isNested(self) && input) || {},
    others: 0,
    text: "",
  }),
  output: ({ context }) => ({ text: context.text }),
  initial: "ready",
  states: {
    ready: {
      tags: "idle",
      always: { guard: "isInvoked", target: "thinking" },
      on: { prompt: "thinking" },
    },
    // If the model fails, or the turn is cancelled, the session brings the chart back to `ready`.
    thinking: {
      invoke: {
        id: "model",
        src: "model",
        input: ({ context }) => context.ask,
        onDone: [
          {
            guard: { type: "hasCalls", params: ({ event }) => event.output },
            target: "acting",
            actions: { type: "startCalls", params: ({ event }) => event.output },
          },
          {
            guard: "isInvoked",
            target: "finished",
            actions: assign({ text: ({ event }) => event.output.text }),
          },
          { target: "ready" },
        ],
      },
    },
    acting: {
      // A tool's failure is a result like any other: the model decides what to do about it.
      on: {
        "xstate.done.actor.*": onAnswer,
        "xstate.error.actor.*": onAnswer,
      },
    },
    finished: { type: "final" },
  },
});

// biome-ignore lint/suspicious/noExplicitAny: what is inside the loop is no part of the API.
type Inner = any;
// biome-ignore format: only three of its fourteen parameters say anything.
type Loop = StateMachine<
  Inner, { type: "prompt"; text: string }, Inner, Inner, Inner, Inner, Inner, Inner, Inner,
  LoopInput, { text: string }, Inner, Inner, Inner
>;

/**
 * The built-in agent: ask the model, run the calls it makes side by side, and ask again. Invoked
 * by another chart, it goes to work at once, and finishes with `{ text }`.
 *
 * @example
 * setup({ actors: { ...steps, loop: agentLoop } }).createMachine({
 *   // …
 *   states: { helping: { invoke: { src: "loop", input: { tools: ["search"] }, onDone: "ready" } } },
 * });
 */
export const agentLoop = loop as Inner as Loop;
