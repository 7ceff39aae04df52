import fc from "fast-check";
import { expect, test } from "vitest";
import { scheduleOf } from "../calculus/schedule.ts";
import { simulate } from "../support/histories.ts";
import { checkProperty } from "../support/search.ts";

test("a schedule is played the same way every time", () =>
  checkProperty(
    fc.asyncProperty(scheduleOf(), async (schedule) => {
      const [first, second] = [await simulate(schedule), await simulate(schedule)];
      expect(second.machine.now).toBe(first.machine.now);
      expect(second.machine.disk.streams).toEqual(first.machine.disk.streams);
    }),
    5,
  ));
