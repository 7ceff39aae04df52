import fc from "fast-check";
import { expect, test } from "vitest";
import { callOf, faultsOf, seed, turnOf } from "../calculus/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";

// Long values are pruned, and a few turns of them fill the window and are summed up.
const config = (env) => ({
  model: { provider: "scripted", script: "/project/script.ts", contextTokens: 900 },
  limits: { resultChars: 150 },
  plugins: { a: env.plugin(["a"], 1) },
});

const turns = fc.array(
  fc.record({
    turn: turnOf(callOf(["add", "put", "get"], ["a"])),
    value: fc.string({ unit: "grapheme", maxLength: 40, size: "max" }),
    undone: fc.boolean(),
    faults: faultsOf(["actor", "harness", "model", "all"], ["kill"]),
    seed,
  }),
  { minLength: 1, maxLength: 4 },
);

async function shownIn(history, withFaults) {
  const env = new sim.SimEnvironment();
  await env.run(async () => {
    const session = (await env.start(config(env))).session("s");
    for (const { turn, value, undone, faults, seed } of history) {
      const rounds = turn.calls.map(({ kind, key }) => [
        { name: `a_${kind}`, args: { key, value } },
      ]);
      const step = { turn, calls: [], faults: withFaults ? faults : [], seed };
      await env.runStep(step, () => session.prompt(JSON.stringify(rounds)));
      if (undone) await session.undo();
    }
  });
  return env.views;
}

test("wherever a session's processes die, the next ones show the model what those would have", () =>
  checkProperty(
    fc.asyncProperty(turns, async (history) => {
      const [calm, killed] = [await shownIn(history, false), await shownIn(history, true)];
      // A model node that dies is asked the same question again.
      const distinct = (views) => [...new Set(views.map((view) => JSON.stringify(view)))];
      expect(distinct(killed)).toEqual(distinct(calm));
      expect(calm).toHaveLength(history.reduce((n, { turn }) => n + turn.calls.length + 1, 0));
    }),
    20,
  ));
