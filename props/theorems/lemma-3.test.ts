import fc from "fast-check";
import { expect, test } from "vitest";
import { toToolCall, worldOf } from "../calculus/play.ts";
import { callOf, faultsOf, seed } from "../calculus/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";

// Each component has keys of its own, and a session that alone calls it.
const components = ["p", "q", "r"];

const arrangement = fc.record({
  /** Which process each component is in. */
  processOf: fc.tuple(...components.map(() => fc.nat(2))),
  sessionsPerProcess: fc.integer({ min: 1, max: 3 }),
  /** When each recovery begins. The scheduler interleaves those that overlap. */
  delaysMs: fc.tuple(...components.map(() => fc.nat(3))),
  faults: faultsOf(["actor"], ["kill", "stall"]),
  seed,
});

test("any partition into processes, and any interleaving of recoveries, ends in the same state", () =>
  checkProperty(
    fc.asyncProperty(
      fc.array(callOf(["put", "add"], components), { minLength: 3, maxLength: 6 }),
      fc.subarray(components, { minLength: 1 }),
      arrangement,
      async (calls, recovered, { processOf, sessionsPerProcess, delaysMs, ...step }) => {
        const expected = {};
        for (const [n, { name, kind, key }] of calls.entries()) {
          const where = `${kind} ${name}.${key}`;
          if (!recovered.includes(name)) expected[where] = `${expected[where] ?? ""}${n},`;
        }

        const env = new sim.SimEnvironment();
        const groups = [0, 1, 2]
          .map((index) => components.filter((_, i) => processOf[i] === index))
          .filter((group) => group.length > 0);
        const plugins = Object.fromEntries(groups.map((group) => [group[0], env.plugin(group, 1)]));
        await env.run(async () => {
          const logos = await env.start({ plugins, sessionsPerProcess });
          for (const [n, call] of calls.entries())
            await logos.session(call.name).prompt(JSON.stringify([[toToolCall(call, n)]]));
          const recover = async (name, i) => {
            await env.wait(delaysMs[i]);
            if (calls.some((call) => call.name === name)) await logos.session(name).undo();
          };
          await env.runStep({ ...step, calls: [], change: { type: "undo" } }, () =>
            Promise.all(recovered.map(recover)),
          );

          const looks = await Promise.all(components.map((name) => logos.call(`${name}_look`)));
          const found = [
            ...looks.flatMap(({ state }) =>
              Object.entries(state).map(([at, v]) => [`add ${at}`, v]),
            ),
            ...Object.entries(worldOf(env)).map(([at, value]) => [`put ${at}`, value]),
          ];
          expect(Object.fromEntries(found.filter(([at]) => !at.endsWith("mount")))).toEqual(
            expected,
          );
        });
      },
    ),
    25,
  ));
