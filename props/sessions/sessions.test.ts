import { readFileSync } from "node:fs";
import fc from "fast-check";
import { test } from "vitest";
import { holds } from "../support/search.ts";
import { schedules } from "./schedule.ts";
import { sim } from "../sim/bundle.ts";

test("whatever clients ask of sessions, under any faults, every invariant holds", () =>
  holds(
    fc.asyncProperty(schedules, async (schedule) => {
      await sim.playSessions(new sim.SimSite(), schedule);
    }),
    400,
  ));

// Each of these once broke an invariant. A change in the order of messages can lead one down another
// path, on which it no longer meets that fault.
test("every invariant holds of the schedules that long searches have found", async () => {
  const lines = readFileSync(new URL("counterexamples.jsonl", import.meta.url), "utf8");
  for (const line of lines.trim().split("\n"))
    await sim.playSessions(new sim.SimSite(), JSON.parse(line));
});
