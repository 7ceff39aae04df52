// Measures small homes beside an earlier release, so that no ratio is met by slowing its small case.
// The two systems take turns, and the model is scripted.
import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Config, Logos, Session } from "logos-harness";
import { prepareKill } from "../logos/recovery.ts";
import { runIn, settle, startIn } from "../logos/system.ts";
import { baseline, current } from "../suite/options.ts";
import { median, timeMs } from "../suite/timing.ts";
import type { Comparison, StoreMeasure } from "./measure.ts";

const plugin = `export default { state: { rows: Array.from({ length: 1000 }, (_, id) => ({ id, n: 0 })) }, tools: {
  note: { effect: "state", run: (_, { state }) => ++state.rows[500].n } } };`;
const script = `export default ({ prompt, round }) => round < Number(prompt) ? { calls: [{ name: "note" }] } : "Done.";`;

type System = { logos: Logos; session: Session; folder: string; checkout: string };
/** Prepares one run, and returns the part that is timed. */
type Case = {
  what: string;
  runs: number;
  prepare(system: System): Promise<() => Promise<unknown>>;
};

const cases: Case[] = [
  {
    what: "`snapshot()`",
    runs: 200,
    prepare:
      async ({ session }) =>
      () =>
        session.snapshot(),
  },
  {
    what: "Cold switch",
    runs: 7,
    prepare: ({ folder, session, checkout }) =>
      prepareKill(folder, `session:${session.id}`, () => session.prompt("0"), checkout),
  },
  {
    what: "An undo of one call",
    runs: 15,
    async prepare({ logos }) {
      const session = logos.session();
      await session.prompt("1");
      return () => session.undo();
    },
  },
  {
    what: "A plugin's restart",
    runs: 7,
    prepare: ({ folder, logos, checkout }) =>
      prepareKill(folder, "p", () => logos.call("note"), checkout),
  },
  {
    what: "Updating one row of 1,000",
    runs: 1000,
    prepare:
      async ({ logos }) =>
      () =>
        logos.call("note"),
  },
  {
    what: "A turn of 3 calls in a new session",
    runs: 15,
    async prepare({ logos }) {
      await settle();
      return () => logos.session().prompt("3");
    },
  },
  {
    what: "A turn of 3 calls in a warm session",
    runs: 100,
    prepare:
      async ({ session }) =>
      () =>
        session.prompt("3"),
  },
  {
    what: "A turn of 100 rounds",
    runs: 15,
    prepare:
      async ({ session }) =>
      () =>
        session.prompt("100"),
  },
  {
    what: "`logos sessions`",
    runs: 7,
    prepare:
      async ({ folder, checkout }) =>
      () =>
        runIn(folder, ["sessions"], checkout),
  },
];

async function startSystem(checkout: string, folder: string): Promise<System> {
  mkdirSync(folder);
  for (const [name, text] of Object.entries({ "p.mjs": plugin, "script.mjs": script }))
    writeFileSync(join(folder, name), text);
  const config: Config = {
    model: { provider: "scripted", script: join(folder, "script.mjs") },
    plugins: { p: join(folder, "p.mjs") },
    limits: { rounds: 1000 },
  };
  const logos = await startIn(folder, config, checkout);
  const session = logos.session();
  while ((await session.prompt("3")) && (await session.snapshot()).seq < 100);
  return { logos, session, folder, checkout };
}

async function compare(earlier: string, folder: string): Promise<Comparison[]> {
  const systems = [
    await startSystem(earlier, join(folder, "then")),
    await startSystem(current, join(folder, "now")),
  ];
  const comparisons: Comparison[] = [];
  try {
    for (const { what, runs, prepare } of cases) {
      const times = systems.map((): number[] => []);
      for (let run = 0; run < runs; run += 1)
        for (const [n, system] of systems.entries())
          times[n]?.push(await timeMs(await prepare(system)));
      const [small = 0, large = 0] = times.map(median);
      comparisons.push({
        what: `${what}, beside the earlier release`,
        unit: "ms",
        small,
        large,
        target: 1,
      });
    }
  } finally {
    await Promise.all(systems.map(({ logos }) => logos.close()));
  }
  return comparisons;
}

export const measures: StoreMeasure[] = [
  { name: "small case", run: async (folder) => (baseline ? compare(baseline, folder) : []) },
];
