import fc from "fast-check";
import type { Json } from "../../protocol/json.ts";
import type { TestCase } from "./properties.ts";
import { Skip } from "./test-run.ts";

export type GeneratedCall = { tool: string; args: Json };

/** With no `cases`, nothing was shown either way, and `reason` says why. */
export type SearchResult = { cases: number; reason?: string; calls?: GeneratedCall[] };

interface Search {
  before: fc.Arbitrary<GeneratedCall[]>;
  calls: fc.Arbitrary<GeneratedCall[]>;
  cases: number;
  seed: number;
}

/** How many cases are tried, for each that is wanted, before those that showed nothing end it. */
const triesPerCase = 10;
/** For one claim, and as long again for shrinking. */
const searchMs = 20_000;

/** Looks for a case that breaks a claim, and shrinks the first that does. */
export async function search(
  { before, calls, cases: wanted, seed }: Search,
  claim: (given: TestCase) => Promise<string | undefined>,
): Promise<SearchResult> {
  const skips = new Map<string, number>();
  /** A case is not tried twice, or a tool with no arguments would be said to have passed many. */
  const verdicts = new Map<string, string | undefined>();
  let [cases, failed, deadline] = [0, false, performance.now() + searchMs];
  let trouble: { error: unknown } | undefined;

  const judge = async (
    earlier: GeneratedCall[],
    own: GeneratedCall[],
  ): Promise<string | undefined> => {
    const all = [...earlier, ...own].map((call, i) => ({ ...call, n: i + 1 }));
    try {
      const fault = await claim({
        before: all.slice(0, earlier.length),
        calls: all.slice(earlier.length) as TestCase["calls"],
      });
      if (!failed) cases += 1;
      return fault;
    } catch (error) {
      if (error instanceof Skip) skips.set(error.message, (skips.get(error.message) ?? 0) + 1);
      else trouble = { error };
      return undefined;
    }
  };
  const holds = async (earlier: GeneratedCall[], own: GeneratedCall[]): Promise<boolean> => {
    const key = JSON.stringify([earlier, own]);
    const over = trouble || performance.now() > deadline || (!failed && cases >= wanted);
    if (!verdicts.has(key) && !over) verdicts.set(key, await judge(earlier, own));
    if (verdicts.get(key) && !failed) [failed, deadline] = [true, performance.now() + searchMs];
    return !verdicts.get(key);
  };

  const numRuns = Math.max(wanted, 5) * triesPerCase;
  const { counterexample } = await fc.check(fc.asyncProperty(before, calls, holds), {
    seed,
    numRuns,
  });
  if (trouble) throw trouble.error;
  if (counterexample)
    return {
      cases,
      reason: verdicts.get(JSON.stringify(counterexample)),
      calls: counterexample.flat(),
    };
  const [[commonest] = []] = [...skips].sort((a, b) => b[1] - a[1]);
  return cases > 0 ? { cases } : { cases, reason: commonest };
}
