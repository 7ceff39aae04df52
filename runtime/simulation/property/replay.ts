// Plays a list of steps that is already known, for `checkAgent`. A list with kills is played without
// them too, since the paper's Theorem 1 says that both runs must end alike.
import { describeDifference, differences } from "../../check/difference.ts";
import type { Step } from "../../steps/step.ts";
import { Case, type CaseDeps, Violation } from "./case.ts";

/** Where a case ended, and by which steps. */
export type Ending = { steps: string; end: object; randomNumbers: number };

/** How many runs with other ids are made, to find the values that differ with no kill. */
const otherRuns = 6;

export const isKill = (step: Step): boolean => "kill" in step;

export async function playAll(played: Case, steps: Step[], seed = 0): Promise<Case> {
  await played.start(seed);
  for (const step of steps) await played.play(step);
  await played.rest();
  return played;
}

/** Returns nothing if a kill could rightly have changed the ending, by a lost outcome or a race. */
export async function endingOf(played: Case): Promise<Ending | undefined> {
  const { trace, steps } = played;
  if (trace.hasOverlap || steps.some((step) => "wait" in step)) return undefined;
  if (hasLostCall(played)) return undefined;
  const { state, context, status } = await played.summary();
  const end = { session: { state, context, status }, ...(await played.world()) };
  return {
    steps: JSON.stringify(steps.filter((step) => !isKill(step))),
    end,
    randomNumbers: played.system.randomNumbers,
  };
}

/** Whether a kill has left the outcome of a call or of a compensation unknown. */
export function hasLostCall({ trace, system }: Case): boolean {
  const isLeft = trace.lastUndo?.left.some(({ reason }) => reason.includes("may or may not"));
  return system.faults.injected > 0 && (trace.hasUnknownOutcome || !!isLeft);
}

/** Throws if a case with kills has not ended as it does without them, which is `unkilled` if that is known. */
export async function assertKillsChangeNothing(
  deps: CaseDeps,
  killed: Case,
  unkilled?: Ending,
): Promise<void> {
  const found = killed.system.faults.injected > 0 && (await endingOf(killed));
  if (!found) return;
  const steps = killed.savedSteps.filter((step) => !isKill(step));
  const playUnkilled = async (seed: number): Promise<Ending | undefined> =>
    endingOf(await playAll(new Case(deps, steps), steps, seed));
  const expected = unkilled?.steps === found.steps ? unkilled : await playUnkilled(0);
  // Code that ran again has drawn other random numbers, which may rightly lead somewhere else.
  if (expected?.randomNumbers !== found.randomNumbers) return;
  let changes = differences(expected.end, found.end);
  for (let seed = 1; seed <= otherRuns && changes.length > 0; seed += 1) {
    // A value that has an id or a real random number in it differs between runs with no kill too.
    const other = await playUnkilled(seed);
    const unstable = differences(expected.end, other?.end, true).map(({ path }) => `${path}.`);
    changes = changes.filter(
      ({ path }) => !unstable.some((each) => each === "." || `${path}.`.startsWith(each)),
    );
  }
  const [change] = changes;
  if (change)
    throw new Violation("kills change nothing", `With the kills, ${describeDifference(change)}.`);
}

/** Returns what these steps violate, with the steps that were taken up to there. */
export async function violationOf(
  deps: CaseDeps,
  steps: Step[],
  played = new Case(deps, steps),
): Promise<{ violation: Violation; steps: Step[] } | undefined> {
  try {
    await assertKillsChangeNothing(deps, await playAll(played, steps));
    return undefined;
  } catch (error) {
    if (error instanceof Violation) return { violation: error, steps: played.savedSteps };
    throw error;
  }
}
