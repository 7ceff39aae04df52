// Searches for a case that violates a property, using fast-check, and shrinks the first that it
// finds. `runSuite` calls `search` once for each claim.
import fc from "fast-check";
import type { Json } from "../../protocol/json.ts";
import type { TestCase } from "./properties.ts";
import { Skip } from "./test-run.ts";

export type GeneratedCall = { tool: string; args: Json };

/** If `cases` is 0, nothing was shown either way, and `reason` says why. */
export type SearchResult = { cases: number; reason?: string; calls?: GeneratedCall[] };

interface SearchOptions {
  before: fc.Arbitrary<GeneratedCall[]>;
  calls: fc.Arbitrary<GeneratedCall[]>;
  cases: number;
  seed: number;
}

/** How many cases may be generated for each one wanted. Skips and repeats do not count. */
const triesPerCase = 10;
/** The time limit of one search. Shrinking gets as long again. */
const searchMs = 20_000;

export async function search(
  { before, calls, cases: wanted, seed }: SearchOptions,
  property: (given: TestCase) => Promise<string | undefined>,
): Promise<SearchResult> {
  const skips = new Map<string, number>();
  /** Each distinct case runs once, or a tool with no arguments would seem to pass many. */
  const verdicts = new Map<string, string | undefined>();
  let [cases, failed, deadline] = [0, false, performance.now() + searchMs];
  let fatal: { error: unknown } | undefined;

  const runCase = async (
    earlier: GeneratedCall[],
    own: GeneratedCall[],
  ): Promise<string | undefined> => {
    const all = [...earlier, ...own].map((call, i) => ({ ...call, n: i + 1 }));
    try {
      const violation = await property({
        before: all.slice(0, earlier.length),
        calls: all.slice(earlier.length) as TestCase["calls"],
      });
      if (!failed) cases += 1;
      return violation;
    } catch (error) {
      if (error instanceof Skip) skips.set(error.message, (skips.get(error.message) ?? 0) + 1);
      else fatal = { error };
      return undefined;
    }
  };
  const holds = async (earlier: GeneratedCall[], own: GeneratedCall[]): Promise<boolean> => {
    const key = JSON.stringify([earlier, own]);
    const over = fatal || performance.now() > deadline || (!failed && cases >= wanted);
    if (!verdicts.has(key) && !over) verdicts.set(key, await runCase(earlier, own));
    if (verdicts.get(key) && !failed) [failed, deadline] = [true, performance.now() + searchMs];
    return !verdicts.get(key);
  };

  const numRuns = Math.max(wanted, 5) * triesPerCase;
  const { counterexample } = await fc.check(fc.asyncProperty(before, calls, holds), {
    seed,
    numRuns,
  });
  if (fatal) throw fatal.error;
  if (counterexample)
    return {
      cases,
      reason: verdicts.get(JSON.stringify(counterexample)),
      calls: counterexample.flat(),
    };
  const [[commonest] = []] = [...skips].sort((a, b) => b[1] - a[1]);
  return cases > 0 ? { cases } : { cases, reason: commonest };
}
