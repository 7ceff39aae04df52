import fc from "fast-check";
import { test } from "vitest";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";
import { unknownOutcomeSchedules } from "./schedule.ts";

test("payments that are reconciled or settled keep every invariant, under any faults", () =>
  checkProperty(
    fc.asyncProperty(unknownOutcomeSchedules, async (schedule) => {
      await sim.playSessions(new sim.SimEnvironment(), schedule);
    }),
    400,
    20,
  ));
