import fc from "fast-check";
import { test } from "vitest";
import { callOf, faultsOf, scheduleOf } from "../calculus/schedule.ts";
import { simulate } from "../support/histories.ts";
import { checkProperty } from "../support/search.ts";

// Few random schedules kill a provider between an effect and its record, so these aim at that
// moment.
const midEffect = scheduleOf({
  change: fc.constant({ type: "rest" }),
  call: callOf(["pay", "pay", "put", "add"], ["a"]),
  faults: faultsOf(["actor"], ["kill"]),
  minSteps: 3,
}).map((schedule) => ({ ...schedule, configured: ["a"] }));

const schedules = fc.oneof(
  { arbitrary: scheduleOf(), weight: 7 },
  { arbitrary: midEffect, weight: 1 },
);

test("after each step of any schedule, the system is in a state that the calculus is in", () =>
  checkProperty(
    fc.asyncProperty(schedules, async (schedule) => void (await simulate(schedule))),
    500,
    100,
  ));
