// The plans of the `slots` property: one schedule near a change of daylight-saving time, how the clock then
// moves, and what befalls the system meanwhile.
import fc from "fast-check";
import { type Fault, faultsOf, record, seed } from "../calculus/schedule.ts";
import type { Times } from "./calendar.ts";

export interface Step {
  /** The clock moves on or back by this many slots, to `offsetMs` from that slot. */
  slots: number;
  offsetMs: number;
  /** With "down", no process lives while the clock moves. With "new leader", the old one lives on. */
  event: "none" | "down" | "new leader";
  /** Whether the turns are kept from ending during this step. */
  isSlow: boolean;
  faults: Fault[];
  seed: number;
}

export interface Plan extends Times {
  /** When the zone's clocks change. */
  change: string;
  /** The system starts this many minutes before the change. */
  leadMinutes: number;
  missed: "skip" | "latest" | "all";
  maxMissed: number;
  overlap: "allow" | "skip" | "wait";
  sharesSession: boolean;
  steps: Step[];
}

/** Each has the hour of the day that the change skips or repeats. */
const changes = [
  ["Europe/Oslo", "2030-03-31T01:00Z", 2],
  ["Europe/Oslo", "2030-10-27T01:00Z", 2],
  ["America/New_York", "2030-03-10T07:00Z", 2],
  ["America/New_York", "2030-11-03T06:00Z", 1],
  ["Australia/Lord_Howe", "2030-10-05T15:30Z", 2],
  ["Australia/Lord_Howe", "2030-04-06T15:00Z", 1],
] as const;

const step: fc.Arbitrary<Step> = record({
  slots: fc.constantFrom(1, 1, 1, 1, 2, 4, 0, -1, -2),
  // The clock runs through the slot, or is past it by less than its grace, or by more.
  offsetMs: fc.constantFrom(-3000, -3000, 2000, 300_000, 2_400_000),
  event: fc.constantFrom("none", "none", "down", "new leader"),
  isSlow: fc.constantFrom(false, false, true),
  faults: faultsOf(
    [
      "actor",
      "actor",
      "supervisor",
      "supervisor",
      "supervisor",
      "leader",
      "harness",
      "router",
      "all",
    ],
    ["kill", "kill", "kill", "kill", "cut", "stall", "power cut"],
    2,
  ),
  seed,
});

export const plans: fc.Arbitrary<Plan> = fc
  .noBias(
    record({
      zone: fc.constantFrom(...changes),
      isHourly: fc.boolean(),
      minute: fc.constantFrom(0, 15, 30, 45),
      leadMinutes: fc.constantFrom(115, 115, 55, 10, -5),
      missed: fc.constantFrom("skip", "latest", "all"),
      maxMissed: fc.constantFrom(2, 100),
      overlap: fc.constantFrom("allow", "allow", "skip", "wait"),
      sharesSession: fc.boolean(),
      steps: fc.array(step, { minLength: 2, maxLength: 5 }),
    }),
  )
  .map(({ zone: [timezone, change, hour], isHourly, ...rest }) => ({
    ...rest,
    timezone,
    change,
    hour: isHourly ? undefined : hour,
  }));
