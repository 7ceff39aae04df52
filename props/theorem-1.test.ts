import fc from "fast-check";
import { test } from "vitest";
import { scheduleOf } from "./calculus/schedule.ts";
import { simulate } from "./histories.ts";
import { holds } from "./search.ts";

test("after each step of any schedule, the system is in a state that the calculus is in", () =>
  holds(
    fc.asyncProperty(scheduleOf(), async (schedule) => void (await simulate(schedule))),
    500,
  ));
