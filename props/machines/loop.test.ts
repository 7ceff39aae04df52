import { test } from "vitest";
import { sim } from "../sim/bundle.ts";
import { expectSound } from "./expect-sound.ts";

const { agentLoop, xstate } = sim;
const asking = (count) => ({
  text: "",
  calls: Array.from({ length: count }, (_, i) => ({ asked: String(i) })),
});

const walkOf = (invoked) => ({
  machine: agentLoop.provide({ guards: { isInvoked: () => invoked } }),
  restingState: invoked ? undefined : "ready",
  memory: ({ context }) => context.others,
  moves: (snapshot, own) => [
    { cause: "prompt", type: own(/^prompt$/) },
    ...[0, 1, 2].map((count) => ({
      cause: `asks for ${count}`,
      type: own(/done.actor.model/),
      output: asking(count),
    })),
    snapshot.matches("acting") && { cause: "a_look", type: "xstate.done.actor.tool" },
    snapshot.matches("acting") && { cause: "no_such_tool", type: "xstate.error.actor.tool" },
  ],
});

const invoker = xstate.setup({ actors: { agentLoop } }).createMachine({
  initial: "ready",
  states: {
    ready: { tags: "idle", on: { prompt: "working" } },
    working: { invoke: { id: "loop", src: "agentLoop", onDone: "done" } },
    done: { type: "final" },
  },
});

/**
 * Runs a turn of a real session whose model and tools do as the path says. The states come from its
 * record.
 */
const runOf =
  (invoked) =>
  ({ causes }) => {
    const env = new sim.SimEnvironment();
    const rounds = causes.flatMap((cause, i) => {
      const length = Number(/^asks for (\d)/.exec(cause)?.[1] ?? 0);
      return length
        ? [Array.from({ length }, (_, k) => ({ name: causes[i + 1 + k] ?? "a_look" }))]
        : [];
    });
    const agent = invoked
      ? env.provide("/project/agent.ts", () => ({ machine: invoker }))
      : undefined;
    return env.run(async () => {
      const logos = await env.start({ agent, plugins: { a: env.plugin(["a"], 1) } });
      await logos.session("s").prompt(JSON.stringify(rounds));
      const state = new sim.SessionState("s");
      const states = env.machine.disk.entries(state.stream).map((entry) => {
        state.apply(entry);
        if (!invoked) return state.chart?.snapshot.value ?? "ready";
        return state.chart?.snapshot.value === "done"
          ? "finished"
          : state.chart?.actors.loop?.chart.snapshot.value;
      });
      return states.filter(Boolean);
    });
  };

test("the built-in loop, as an agent and inside one", () =>
  expectSound(
    agentLoop,
    [false, true].map((invoked) => [walkOf(invoked), runOf(invoked)]),
  ));
