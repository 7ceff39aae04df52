import fc from "fast-check";
import { test } from "vitest";
import { sim } from "../sim/bundle.ts";
import { expectCheckpointsAgree } from "../support/checkpoints.ts";
import { historiesOf } from "../support/histories.ts";
import { checkProperty } from "../support/search.ts";
import { schedules } from "./schedule.ts";

test("a load from a checkpoint at any position equals the full replay, and finds every request", () =>
  checkProperty(
    fc.asyncProperty(schedules, async (schedule) => {
      const env = new sim.SimEnvironment();
      await sim.playSessions(env, { ...schedule, tidy: false });
      for (const { stream, entries } of historiesOf(env, "session"))
        await expectCheckpointsAgree(stream.name, entries);
    }),
    25,
    10,
  ));
