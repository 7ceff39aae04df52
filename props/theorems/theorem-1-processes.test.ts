import fc from "fast-check";
import { test } from "vitest";
import { start } from "../../runtime/index.ts";
import { play } from "../calculus/play.ts";
import { RealEnvironment } from "../calculus/real-environment.ts";
import { faultsOf, scheduleOf, targets } from "../calculus/schedule.ts";
import { checkProperty } from "../support/search.ts";

// A link is cut here only by a death, or by the client's leaving.
const schedules = scheduleOf({ faults: faultsOf(targets, ["kill", "kill", "stall"]), minSteps: 5 });

// The kernel picks the order, so a smaller schedule says little about a larger one.
test("on real processes too, the system is in a state that the calculus is in", () =>
  checkProperty(
    fc.asyncProperty(fc.noShrink(fc.noBias(schedules)), async (schedule) => {
      const env = new RealEnvironment(start);
      try {
        await play(env, schedule);
      } finally {
        await env.remove();
      }
    }),
    2,
    1,
  ));
