// logos run "Find the rivers of Paris, Rome and Cairo" --session p1
// logos sessions     Each task ran in a session of its own.
// logos undo p1      Takes back what the sub-agents did.
import { agentLoop, defineAgent, steps } from "logos-harness";
import { assign, emit, enqueueActions, setup } from "xstate";
import { z } from "zod";

type Finished =
  | { type: `xstate.done.actor.task.${number}`; actorId: string; output: { text: string } }
  | { type: `xstate.error.actor.task.${number}`; actorId: string };

const machine = setup({
  types: {
    context: {} as { tasks: string[]; findings: (string | null)[] },
    events: {} as { type: "prompt"; text: string } | Finished,
    emitted: {} as { type: "reply"; text: string },
  },
  actors: {
    ...steps,
    plan: steps.model.returning(z.object({ tasks: z.array(z.string()).min(1).max(8) })),
  },
  actions: {
    apologise: emit({ type: "reply", text: "I could not make a plan of that." }),
    delegate: enqueueActions(({ context, enqueue }) => {
      for (const [i, prompt] of context.tasks.entries()) {
        const input = { agent: "researcher", prompt, tools: ["note_river"] };
        enqueue.spawnChild("agent", { id: `task.${i}`, input });
      }
    }),
    noteFinding: assign(({ context: { tasks, findings }, event }) => {
      const i = "actorId" in event ? Number(event.actorId.slice("task.".length)) : 0;
      const finding = "output" in event ? event.output.text : `Nothing was found for ${tasks[i]}.`;
      return { findings: findings.with(i, finding) };
    }),
  },
  guards: { allFound: ({ context }) => !context.findings.includes(null) },
}).createMachine({
  id: "planner",
  context: { tasks: [], findings: [] },
  initial: "ready",
  states: {
    ready: { tags: "idle", on: { prompt: "planning" } },
    planning: {
      invoke: {
        src: "plan",
        input: { system: "Split the request into tasks that do not depend on each other." },
        onDone: {
          target: "researching",
          actions: assign(({ event: { output } }) => ({
            tasks: output.tasks,
            findings: output.tasks.map(() => null),
          })),
        },
        onError: { target: "ready", actions: "apologise" },
      },
    },
    // The planner has no process while it waits here.
    researching: {
      entry: "delegate",
      on: {
        "xstate.done.actor.task.*": { actions: "noteFinding" },
        "xstate.error.actor.task.*": { actions: "noteFinding" },
      },
      always: { guard: "allFound", target: "writing" },
    },
    writing: {
      invoke: {
        src: "model",
        input: ({ context }) => ({
          prompt: ["Answer the request from these findings:", ...context.findings].join("\n"),
          tools: [],
        }),
        onDone: "ready",
      },
    },
  },
});

export default defineAgent({ machine, agents: { researcher: { machine: agentLoop } } });
