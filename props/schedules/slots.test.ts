import fc from "fast-check";
import { test } from "vitest";
import { sim } from "../sim/bundle.ts";
import { checkProperty } from "../support/search.ts";
import { plans } from "./plan.ts";

test("each slot that is to fire gets exactly one turn, through any faults and any move of the clock", () =>
  checkProperty(
    fc.asyncProperty(plans, (plan) => sim.playSlots(new sim.SimEnvironment(), plan)),
    200,
    10,
  ));
