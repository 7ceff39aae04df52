import { expect, test } from "vitest";
import { createMachine, fromPromise } from "xstate";
import { compileChart } from "../../actors/chart/compile.ts";
import { Macrostep } from "../../actors/chart/macrostep.ts";
import { migrateAgent } from "../../actors/harness/agent/migrate.ts";

const work = fromPromise(async () => 1);

/** Runs a machine through these events, and returns its chart with a call for each running actor. */
function chartAfter(machine, ...events) {
  const macrostep = new Macrostep(compileChart({ machine }), null);
  for (const type of events) macrostep.send({ type });
  for (const { actor } of macrostep.started) actor.call = "first";
  return macrostep.toPersisted();
}

const migrate = (chart, machine, migrate?) =>
  migrateAgent(compileChart({ machine, migrate, version: migrate ? 2 : 1 }), chart);
const renaming = (from, to) => (stored) => JSON.parse(JSON.stringify(stored).replaceAll(from, to));
const unchanged = ({ value, context }) => ({ value, context });

const pausable = (second, history = "last") =>
  createMachine({
    id: "m",
    initial: "active",
    states: {
      active: {
        initial: "deploying",
        on: { pause: "paused" },
        states: {
          deploying: { on: { next: second } },
          [second]: {},
          [history]: { type: "history" },
        },
      },
      paused: { on: { resume: `active.${history}` } },
    },
  });

test.for([
  [
    "state",
    pausable("soaking"),
    renaming("baking", "soaking"),
    /the state "m.active.baking", which "m.active.last" remembers/,
  ],
  [
    "history state",
    pausable("baking", "h"),
    renaming("last", "h"),
    /no longer has the history state "m.active.last"/,
  ],
])(
  "a renamed %s that is remembered stops the chart, until `migrate` maps it",
  ([, machine, mapping, message]) => {
    const chart = chartAfter(pausable("baking"), "next", "pause");
    expect(() => migrate(chart, machine)).toThrow(message);
    expect(() => migrate(chart, machine, unchanged)).toThrow(/map its "history"/);
    const resumedIn = (macrostep) => {
      macrostep.send({ type: "resume" });
      return macrostep.chart.snapshot.value.active;
    };
    expect(resumedIn(migrate(chart, machine, mapping))).toMatch(/^(baking|soaking)$/);
    expect(resumedIn(migrate(chart, machine, (stored) => ({ ...stored, history: {} })))).toBe(
      "deploying",
    );
  },
);

const outer = (src, logic) =>
  createMachine({ id: "m", invoke: { id: "job", src } }, { actors: { [src]: logic } });
const inner = (name) =>
  createMachine(
    { id: "inner", initial: name, states: { [name]: { invoke: { src: "work" } } } },
    { actors: { work } },
  );

test("a nested machine is mapped too, and its running call goes on", () => {
  const chart = chartAfter(outer("job", inner("baking")));
  const machine = outer("job", inner("soaking"));
  expect(() => migrate(chart, machine, unchanged)).toThrow(
    /"job", inside the chart, no longer has the state "baking".*"actors"/,
  );
  const { started, chart: migrated } = migrate(chart, machine, renaming("baking", "soaking"));
  const { snapshot, actors } = migrated.actors.job.chart;
  expect([started, snapshot.value, Object.values(actors)]).toMatchObject([
    [],
    "soaking",
    [{ call: "first" }],
  ]);
  expect(migrate(chart, machine, (stored) => ({ ...stored, actors: {} })).started).toHaveLength(1);
});

test.for(["running", "finished"])(
  "a %s actor that is renamed is not started again unasked",
  (status) => {
    const chart = chartAfter(outer("deploy", work));
    if (status === "finished") delete chart.actors.job.call;
    const machine = outer("ship", work);
    expect(() => migrate(chart, machine, unchanged)).toThrow(/"ship", in place of "deploy"/);
    expect(migrate(chart, machine, renaming("deploy", "ship")).started).toEqual([]);
    expect(migrate(chart, machine, (stored) => ({ ...stored, actors: {} })).started).toHaveLength(
      1,
    );
  },
);

test("a step that has become a machine, as a retry makes it, is not started again unasked", () => {
  const chart = chartAfter(outer("deploy", work));
  expect(() => migrate(chart, outer("deploy", inner("trying")), unchanged)).toThrow(
    /no longer has the actor "deploy"/,
  );
});

test("the idle state that an abort would return to must have a place too", () => {
  const machine = (first) =>
    createMachine({
      id: "m",
      initial: first,
      states: { [first]: { on: { go: "working" } }, working: {} },
    });
  const chart = {
    ...chartAfter(machine("ready"), "go"),
    home: { value: "ready", actors: {}, timers: {} },
  };
  expect(() => migrate(chart, machine("idle"))).toThrow(/no longer has the state "ready"/);
  expect(migrate(chart, machine("idle"), renaming("ready", "idle")).chart.home.value).toBe("idle");
});

test.for([
  [{ history: { h: "baking" } }, /"history" .* must be/],
  [{ actors: { job: { src: "job" } } }, /must be one that it was given. Check "job"/],
  [{ actors: [] }, /must be one that it was given/],
  [{ value: 1 }, /must return \{ value, context \}/],
])("a `migrate` that returns %j is refused", ([more, message]) => {
  const machine = outer("job", work);
  expect(() => migrate(chartAfter(machine), machine, (stored) => ({ ...stored, ...more }))).toThrow(
    message,
  );
});
