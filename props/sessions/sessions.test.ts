import { readFileSync } from "node:fs";
import fc from "fast-check";
import { test } from "vitest";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";
import { schedules } from "./schedule.ts";

test("whatever clients ask of sessions, under any faults, every invariant holds", () =>
  checkProperty(
    fc.asyncProperty(schedules, async (schedule) => {
      await sim.playSessions(new sim.SimEnvironment(), schedule);
    }),
    400,
    80,
  ));

// Each of these schedules once broke an invariant. A change in the order of messages can send one
// down another path, on which it no longer meets that bug.
test("every invariant holds of the schedules that long searches have found", async () => {
  const lines = readFileSync(new URL("counterexamples.jsonl", import.meta.url), "utf8");
  for (const line of lines.trim().split("\n"))
    await sim.playSessions(new sim.SimEnvironment(), JSON.parse(line));
});
