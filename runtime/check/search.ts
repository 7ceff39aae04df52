// Searches for a case that violates a property, using fast-check, and shrinks the first that it
// finds. `runSuite` calls `search` once for each claim.

import fc from "fast-check";
import { type DrawnCall, type GeneratedCall, reuseArguments } from "./calls.ts";
import { ProcessDied } from "./plugin-under-test.ts";
import type { TestCase } from "./properties.ts";
import { unusualTexts } from "./scalars.ts";
import { DiedInCall, NotApplicable, Skip, Unchanged } from "./test-run.ts";

export interface SearchResult {
  verdict: "passed" | "failed" | "unchecked";
  cases: number;
  reason?: string;
  calls?: GeneratedCall[];
  /** The tool in which the plugin's process died or hung, if that was the failure. */
  diedIn?: string;
}

interface SearchOptions {
  before: fc.Arbitrary<DrawnCall[]>;
  calls: fc.Arbitrary<DrawnCall[]>;
  cases: number;
  seed: number;
}

type Violation = Pick<SearchResult, "reason" | "diedIn">;

/** How many cases may be generated for each one wanted. Skips and repeats do not count. */
const triesPerCase = 10;
/** The time limit of one search. Shrinking gets as long again. */
const searchMs = 20_000;
/** With fewer skips than this, chance could make them the greater part. */
const fewSkips = 5;

export async function search(
  { before, calls, cases: wanted, seed }: SearchOptions,
  property: (given: TestCase) => Promise<string | undefined>,
): Promise<SearchResult> {
  const skips: Skip[] = [];
  /** Each distinct case runs once, or a tool with no arguments would seem to pass many. */
  const verdicts = new Map<string, Violation | undefined>();
  let [cases, failed, deadline] = [0, false, performance.now() + searchMs];
  let fatal: { error: unknown } | undefined;

  const runCase = async ([earlier, own]: GeneratedCase): Promise<Violation | undefined> => {
    const all = [...earlier, ...own].map((call, i) => ({ ...call, n: i + 1 }));
    try {
      const reason = await property({
        before: all.slice(0, earlier.length),
        calls: all.slice(earlier.length) as TestCase["calls"],
      });
      if (!failed) cases += 1;
      return reason ? { reason } : undefined;
    } catch (error) {
      if (error instanceof DiedInCall) return { reason: error.message, diedIn: error.tool };
      if (error instanceof ProcessDied) return { reason: `In this case, ${error.message}` };
      if (error instanceof Skip) skips.push(error);
      else fatal = { error };
      return undefined;
    }
  };
  const holds = async (given: GeneratedCase): Promise<boolean> => {
    const key = JSON.stringify(given);
    const over = fatal || performance.now() > deadline || (!failed && cases >= wanted);
    if (!verdicts.has(key) && !over) verdicts.set(key, await runCase(given));
    if (verdicts.get(key) && !failed) [failed, deadline] = [true, performance.now() + searchMs];
    return !verdicts.get(key);
  };

  const numRuns = Math.max(wanted, 5) * triesPerCase;
  const { counterexample } = await fc.check(
    fc.asyncProperty(fc.tuple(before, calls).map(toCase), holds),
    // A bias would spend the first cases, which are all that a search has, on the smallest values.
    { seed, numRuns, unbiased: true },
  );
  if (fatal) throw fatal.error;
  if (!counterexample) return verdictWithoutFailure(cases, wanted, skips);
  const smallest = await withPlainerTexts(counterexample[0], holds);
  const violation = verdicts.get(JSON.stringify(smallest));
  return { verdict: "failed", cases, ...violation, calls: smallest.flat() };
}

type GeneratedCase = [before: GeneratedCall[], calls: GeneratedCall[]];

function toCase([before, calls]: [DrawnCall[], DrawnCall[]]): GeneratedCase {
  const all = reuseArguments([...before, ...calls]);
  return [all.slice(0, before.length), all.slice(before.length)];
}

/** fast-check shrinks one value at a time, so it cannot shorten a text that two calls must share. */
async function withPlainerTexts(
  failing: GeneratedCase,
  holds: (given: GeneratedCase) => Promise<boolean>,
): Promise<GeneratedCase> {
  let plainest = failing;
  for (const text of unusualTexts) {
    const [json, quoted] = [JSON.stringify(plainest), JSON.stringify(text)];
    if (!json.includes(quoted)) continue;
    const plainer = JSON.parse(json.replaceAll(quoted, json.includes('"a"') ? '"d"' : '"a"'));
    if (!(await holds(plainer))) plainest = plainer;
  }
  return plainest;
}

function verdictWithoutFailure(cases: number, wanted: number, skips: Skip[]): SearchResult {
  if (cases === 0) return { verdict: "unchecked", cases, reason: commonestReason(skips) };
  const counted = skips.filter(
    (skip) => !(skip instanceof NotApplicable || (skip instanceof Unchanged && cases >= wanted)),
  );
  const { length } = counted;
  if (length <= cases || length < fewSkips) return { verdict: "passed", cases };
  const reason = `${length} of ${length + cases} cases were skipped: ${commonestReason(counted)}`;
  return { verdict: "unchecked", cases, reason };
}

function commonestReason(skips: Skip[]): string | undefined {
  const counts = new Map<string, number>();
  for (const { message } of skips) counts.set(message, (counts.get(message) ?? 0) + 1);
  return [...counts].sort((a, b) => b[1] - a[1])[0]?.[0];
}
