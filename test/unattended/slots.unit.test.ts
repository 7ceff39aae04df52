import fc from "fast-check";
import { expect, test } from "vitest";
import { checkConfig } from "../../runtime/config/schema.ts";
import { dueSlots } from "../../supervision/schedules/slots.ts";

const definitionOf = (given) =>
  checkConfig({ schedules: { s: { prompt: "Go", ...given } } }, { folder: "" }).schedules.s;
const hour = 3_600_000;
const noon = Date.parse("2030-06-01T12:00:00Z");

test.for([
  [{ missed: "skip" }, [], 0],
  [{ missed: "latest" }, [0], -1],
  [{ missed: "all", maxMissed: 3 }, [-2, -1, 0], -3],
  [{ missed: "all" }, [-4, -3, -2, -1, 0], undefined],
  [{ missed: "skip", graceMs: 2 * hour }, [-1, 0], -2],
  [{ missed: "latest", graceMs: hour }, [0], -1],
])(
  "after five hours down, an hourly schedule with %o fires the right slots",
  ([settings, fired, skipped]) => {
    const due = dueSlots(
      { definition: definitionOf({ cron: "0 * * * *", ...settings }), after: noon - 5 * hour },
      noon + hour / 2,
    );
    const at = (hours) => (hours === undefined ? undefined : noon + hours * hour);
    expect(due).toEqual({ fire: fired.map(at), skippedUpTo: at(skipped) });
  },
);

test("a year of missed seconds is not counted out", () => {
  const definition = definitionOf({
    cron: "* * * * * *",
    missed: "all",
    maxMissed: 5,
    graceMs: 1000,
  });
  expect(dueSlots({ definition, after: noon - 8760 * hour }, noon).fire).toEqual(
    [6, 5, 4, 3, 2, 1, 0].map((ago) => noon - ago * 1000),
  );
});

test("a daily schedule fires once on each local day, however its passes fall and its clock steps", () => {
  const zones = fc.constantFrom(
    "Europe/Oslo",
    "America/New_York",
    "Australia/Lord_Howe",
    "America/Santiago",
  );
  const starts = fc.constantFrom(
    "2030-03-08",
    "2030-03-29",
    "2030-04-04",
    "2030-09-05",
    "2030-10-03",
    "2030-10-24",
    "2030-11-01",
  );
  const steps = fc.array(fc.integer({ min: -3 * hour, max: 9 * hour }), { maxLength: 30 });
  const property = fc.property(
    zones,
    starts,
    fc.integer({ min: 0, max: 3 }),
    steps,
    (timezone, start, hours, moves) => {
      const schedule = {
        definition: definitionOf({ cron: `30 ${hours} * * *`, timezone, missed: "all" }),
        after: Date.parse(start),
      };
      const [end, fired] = [schedule.after + 12 * 24 * hour, []];
      let now = schedule.after;
      for (const move of [...moves, Infinity]) {
        now = Math.min(now + move, end);
        fired.push(...dueSlots(schedule, now).fire);
        schedule.after = fired.at(-1) ?? schedule.after;
      }
      const days = fired.map(
        (slot) =>
          Date.parse(new Date(slot).toLocaleDateString("sv", { timeZone: timezone })) / (24 * hour),
      );
      expect(days.length).toBeGreaterThan(10);
      expect(days).toEqual(days.map((_, nth) => days[0] + nth));
    },
  );
  fc.assert(property, { numRuns: 25, seed: 1 });
});

test.for([
  [{}, /give either "cron" or "at"/],
  [{ cron: "* * *" }, /"schedules.s.cron": expected five fields/],
  [{ cron: "61 * * * *" }, /"schedules.s.cron".*61/],
  [{ cron: "0 0 30 2 *" }, /would never fire/],
  [{ cron: "0 7 * * *", timezone: "Oslo" }, /"schedules.s.timezone": expected a time zone/],
  [{ at: "2030-01-31T09:00" }, /a time with its zone/],
  [{ cron: "@daily", agent: "nobody" }, /"agents" has no "nobody"/],
])("the schedule %o is refused with its cause", ([given, message]) => {
  expect(() => definitionOf(given)).toThrow(message);
});
