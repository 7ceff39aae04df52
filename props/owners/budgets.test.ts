import fc from "fast-check";
import { test } from "vitest";
import { faultsOf, record, seed } from "../calculus/schedule.ts";
import { type Call, type Request, type Schedule, schedules } from "../sessions/schedule.ts";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";

const add: Call = { plugin: "a", kind: "add", shared: false, ms: 0 };
const request: Request = { type: "prompt", rounds: [[add]], depth: 0 };

/** Kills during a plain prompt. Other schedules seldom have one between a charge and its reply's commit. */
const interruptedCharges = record({
  faults: faultsOf(["actor", "harness", "supervisor"], ["kill"]).filter(({ length }) => length > 1),
  seed,
}).map((step): Schedule => {
  const acts = [{ client: 0, session: "s" as const, after: 0, request }];
  // The faults would otherwise fall on the start of the worker.
  const warmUp = { acts, faults: [], seed: 0 };
  return { chart: false, crowded: false, tidy: false, steps: [warmUp, { ...step, acts }] };
});

test("with owners, a cap of one turn and a budget, every invariant holds and each reply is charged once", () =>
  checkProperty(
    fc.asyncProperty(
      fc.noBias(fc.oneof(schedules, interruptedCharges)),
      fc.constantFrom("one" as const, "each" as const),
      async (schedule, owners) => {
        await sim.playSessions(new sim.SimEnvironment(), { ...schedule, owners });
      },
    ),
    70,
    20,
  ));
