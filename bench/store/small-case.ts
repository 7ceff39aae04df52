// Measures small homes beside an earlier release, so that no ratio is met by slowing its small case.
// `BENCH_BASELINE` names a built checkout of that release. The two systems take turns, and the model
// is scripted.
import { execFile } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { promisify } from "node:util";
import type { Config, Logos, Session } from "logos-harness";
import { prepareKill } from "../logos/recovery.ts";
import { here, settle } from "../logos/system.ts";
import { median, timeMs } from "../suite/timing.ts";
import type { Comparison, StoreMeasure } from "./measure.ts";

const plugin = `export default { state: { rows: Array.from({ length: 1000 }, (_, id) => ({ id, n: 0 })) }, tools: {
  note: { effect: "state", run: (_, { state }) => ++state.rows[500].n } } };`;
const script = `export default ({ prompt, round }) => round < Number(prompt) ? { calls: [{ name: "note" }] } : "Done.";`;

type System = {
  logos: Logos;
  session: Session;
  folder: string;
  run(...args: string[]): Promise<unknown>;
};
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
    prepare: (system) =>
      prepareKill(system.folder, `session:${system.session.id}`, () => system.session.prompt("0")),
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
    prepare: (system) => prepareKill(system.folder, "p", () => system.logos.call("note")),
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
      async ({ run }) =>
      () =>
        run("sessions"),
  },
];

async function startSystem(checkout: string, folder: string): Promise<System> {
  mkdirSync(folder);
  for (const [name, text] of Object.entries({ "p.mjs": plugin, "script.mjs": script }))
    writeFileSync(join(folder, name), text);
  const home = join(folder, "home");
  const config: Config = {
    model: { provider: "scripted", script: join(folder, "script.mjs") },
    plugins: { p: join(folder, "p.mjs") },
    limits: { rounds: 1000 },
  };
  const api: typeof import("logos-harness") = await import(
    pathToFileURL(join(checkout, "dist/runtime/index.js")).href
  );
  const logos = await api.start({ ...config, home });
  const session = logos.session();
  while ((await session.prompt("3")) && (await session.snapshot()).seq < 100);
  const cli = join(checkout, "dist/programs/logos.cjs");
  const run = (...args: string[]) =>
    promisify(execFile)(process.execPath, [cli, ...args, "--home", home]);
  return { logos, session, folder, run };
}

async function compare(baseline: string, folder: string): Promise<Comparison[]> {
  const systems = [
    await startSystem(baseline, join(folder, "then")),
    await startSystem(here("../.."), join(folder, "now")),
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

const baseline = process.env.BENCH_BASELINE;

export const measures: StoreMeasure[] = baseline
  ? [{ name: "small case", run: (folder) => compare(resolve(baseline), folder) }]
  : [];
