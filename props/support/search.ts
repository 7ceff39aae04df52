import { relative } from "node:path";
import fc from "fast-check";
import { expect } from "vitest";
import { long } from "../../test/support/long.ts";
import { root } from "./vitest.ts";

const { PROPS_SEED = "1", PROPS_PATH, PROPS_RUNS, PROPS_NO_SHRINK } = process.env;
const { PROPS_SHARE, PROPS_PROGRESS } = process.env;
/** Shrinking stops after this long, so that the test's own timeout does not hide what it found. */
const shrinkMs = 30_000;

/**
 * Returns how many runs a search makes. A slow property makes only `short` in `npm test`, and all of
 * `full` under `LOGOS_LONG`. `PROPS_SHARE` asks for that share of `full`.
 */
export function runsOf(full: number, short = full): number {
  if (PROPS_SHARE) return Math.ceil(full * Number(PROPS_SHARE));
  return long ? full : short;
}

/**
 * Searches for a counterexample. The search is the same every time, unless `PROPS_SEED` is set.
 * `PROPS_RUNS` overrules the number of runs, and `PROPS_PROGRESS` prints a line after that many.
 */
export async function checkProperty<T>(
  property: fc.IRawProperty<T>,
  runs: number,
  shortRuns = runs,
): Promise<void> {
  const seed = Number(PROPS_SEED);
  const numRuns = PROPS_PATH ? 1 : Number(PROPS_RUNS ?? runsOf(runs, shortRuns));
  const searched = PROPS_PROGRESS ? reporting(property, Number(PROPS_PROGRESS)) : property;
  const found = await fc.check(searched, { seed, path: PROPS_PATH, numRuns, endOnFailure: true });
  if (!found.failed) return;
  const shrinking = {
    seed,
    path: found.counterexamplePath ?? "",
    numRuns: 1,
    interruptAfterTimeLimit: shrinkMs,
  };
  const shrunk = (PROPS_NO_SHRINK ?? PROPS_PATH) ? found : await fc.check(property, shrinking);
  const details = shrunk.counterexample ? { ...shrunk, numRuns: found.numRuns } : found;
  const replay = replayCommand(seed, details.counterexamplePath);
  throw new Error(`${fc.defaultReportMessage(details)}\nReplay it with:\n${replay}`, {
    cause: details.errorInstance,
  });
}

function reporting<T>(property: fc.IRawProperty<T>, every: number): fc.IRawProperty<T> {
  let runs = 0;
  const generate: typeof property.generate = (...args) => {
    if (++runs % every === 0) console.log(`progress ${every}`);
    return property.generate(...args);
  };
  return Object.assign(Object.create(property), { generate });
}

function replayCommand(seed: number, path: string | null): string {
  const { testPath = "", currentTestName = "" } = expect.getState();
  const file = relative(root, testPath);
  const project = /^test|processes/.test(file) ? "processes" : "props";
  // `-t` takes a pattern, so "." replaces whatever a shell or a pattern would misread.
  const name = currentTestName.replace(/.* > /, "").replace(/[^\w ,:-]/g, ".");
  return `PROPS_SEED=${seed} PROPS_PATH=${path} npx vitest run --project ${project} ${file} -t "${name}"`;
}
