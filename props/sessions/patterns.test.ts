import fc from "fast-check";
import { test } from "vitest";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";
import { patternSchedules } from "./schedule.ts";

test("retries, maps, sub-agents' events, cleanups and undo steps hold under any faults", () =>
  checkProperty(
    fc.asyncProperty(patternSchedules, async (schedule) => {
      await sim.playSessions(new sim.SimEnvironment(), schedule);
    }),
    150,
    30,
  ));
