import { definePlugin, tool } from "logos-harness";
import { type BenchSetup, backEnd } from "./back-end.ts";

type State = { applied: string[] };

/** A back end as a Logos plugin. */
export function standIn(setup: BenchSetup, set: string): unknown {
  const { specs, run } = backEnd(setup, set);
  const tools = specs.map(({ name, description, parameters: input }) => [
    name,
    tool<object, State>({
      description,
      input,
      effect: "state",
      run: (args, { session = "", state }) => run(session, state.applied, name, args),
    }),
  ]);
  return definePlugin<State>({
    scope: "session",
    state: { applied: [] },
    tools: {
      ...Object.fromEntries(tools),
      [`applied_${set}`]: tool<object, State>({
        effect: "read",
        run: (_, ctx) => ctx.state.applied,
      }),
    },
  });
}
