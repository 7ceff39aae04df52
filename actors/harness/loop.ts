import { assign, emit, enqueueActions, setup, stopChild } from "xstate";
import type { Failure } from "../../protocol/errors.ts";
import { steps } from "./steps.ts";

type LoopEvent =
  | { type: "prompt"; text: string }
  | { type: "cancel" }
  | { type: `xstate.done.actor.${string}` | `xstate.error.actor.${string}`; actorId: string };

/** Emitted in the transition that ends a turn, to say that it did not end well. */
export type TurnFailed = { type: "turn.failed"; error: Failure };

/** The built-in agent: ask the model, run the calls it makes side by side, and ask again. */
export function agentLoop(maxRounds: number) {
  const roundLimit: Failure = {
    code: "round_limit",
    message: `The turn used all of its ${maxRounds} rounds. Prompt it to go on, or raise "limits.rounds".`,
  };
  const cancelled: Failure = { code: "cancelled", message: "The turn was cancelled." };

  return setup({
    types: {
      context: {} as { rounds: number; running: number },
      events: {} as LoopEvent,
      emitted: {} as TurnFailed,
    },
    actors: steps,
    guards: {
      allAnswered: ({ context }) => context.running === 0,
      outOfRounds: ({ context }) => context.running === 0 && context.rounds >= maxRounds,
    },
    actions: {
      countRound: assign({ rounds: ({ context }) => context.rounds + 1 }),
      countAnswer: assign({ running: ({ context }) => context.running - 1 }),
      forgetCall: stopChild(({ event }) => ("actorId" in event ? event.actorId : "")),
      failTurn: emit((_, error: Failure) => ({ type: "turn.failed" as const, error })),
    },
  }).createMachine({
    id: "agent",
    context: { rounds: 0, running: 0 },
    initial: "ready",
    on: { cancel: { target: ".ready", actions: { type: "failTurn", params: cancelled } } },
    states: {
      ready: {
        tags: "idle",
        on: { prompt: { target: "thinking", actions: assign({ rounds: 0, running: 0 }) } },
      },
      thinking: {
        entry: "countRound",
        invoke: {
          id: "model",
          src: "model",
          onDone: [
            {
              guard: ({ event }) => event.output.calls.length > 0,
              target: "acting",
              actions: enqueueActions(({ event, enqueue }) => {
                const { calls } = event.output;
                enqueue.assign({ running: calls.length });
                for (const input of calls)
                  enqueue.spawnChild("tool", { id: `call${input.asked}`, input });
              }),
            },
            { target: "ready" },
          ],
          onError: {
            target: "ready",
            actions: { type: "failTurn", params: ({ event }) => event.error as Failure },
          },
        },
      },
      acting: {
        // A tool's failure is a result like any other: the model decides what to do about it.
        on: {
          "xstate.done.actor.*": { actions: ["countAnswer", "forgetCall"] },
          "xstate.error.actor.*": { actions: ["countAnswer", "forgetCall"] },
        },
        always: [
          {
            guard: "outOfRounds",
            target: "ready",
            actions: { type: "failTurn", params: roundLimit },
          },
          { guard: "allAnswered", target: "thinking" },
        ],
      },
    },
  });
}
