// Plays a list of steps that is already known, for `checkAgent`. A list with kills is played without
// them too, since the paper's Theorem 1 says that both runs must end alike.
import { describeDifference, differences } from "../../check/difference.ts";
import type { Step } from "../../steps/step.ts";
import { Case, type CaseDeps, Violation } from "./case.ts";

/** Where a case ended, and by which steps. */
export type Ending = { steps: string; end: object };

export const isKill = (step: Step): boolean => "kill" in step;

export async function playAll(own: Case, steps: Step[], variant = 0): Promise<Case> {
  await own.start(variant);
  for (const step of steps) await own.play(step);
  await own.rest();
  return own;
}

/** Returns nothing if a kill could rightly have changed the ending, by a lost outcome or a race. */
export async function endingOf(own: Case): Promise<Ending | undefined> {
  const { trace, steps } = own;
  if (trace.hasOverlap || steps.some((step) => "wait" in step)) return undefined;
  if (hasLostCall(own)) return undefined;
  const { state, context, status } = await own.summary();
  const end = { session: { state, context, status }, ...(await own.world()) };
  return { steps: JSON.stringify(steps.filter((step) => !isKill(step))), end };
}

/** Whether a kill has left the outcome of a call or of a compensation unknown. */
export function hasLostCall({ trace, system }: Case): boolean {
  const isUnknown = trace.calls.some(
    ({ end }) => end && "error" in end && end.error.code === "outcome_unknown",
  );
  const isLeft = trace.lastUndo?.left.some(({ reason }) => reason.includes("may or may not"));
  return system.faults.injected > 0 && (isUnknown || !!isLeft);
}

/** Throws if a case with kills has not ended as it does without them, which is `calm` if that is known. */
export async function assertKillsChangeNothing(
  deps: CaseDeps,
  killed: Case,
  calm?: Ending,
): Promise<void> {
  const found = killed.system.faults.injected > 0 && (await endingOf(killed));
  if (!found) return;
  const steps = killed.savedSteps.filter((step) => !isKill(step));
  const playCalmly = async (variant: number): Promise<Ending | undefined> =>
    endingOf(await playAll(new Case(deps, steps), steps, variant));
  const expected = calm?.steps === found.steps ? calm : await playCalmly(0);
  const changes = expected ? differences(expected.end, found.end) : [];
  if (changes.length === 0) return;
  // A value that has an id or a random number in it differs between any two runs.
  const unstable = differences(expected?.end, (await playCalmly(1))?.end, true).map(
    ({ path }) => `${path}.`,
  );
  const change = changes.find(
    ({ path }) => !unstable.some((each) => each === "." || `${path}.`.startsWith(each)),
  );
  if (change)
    throw new Violation("kills change nothing", `With the kills, ${describeDifference(change)}.`);
}

/** Returns what these steps violate, with the steps that were taken up to there. */
export async function violationOf(
  deps: CaseDeps,
  steps: Step[],
): Promise<{ violation: Violation; steps: Step[] } | undefined> {
  const own = new Case(deps, steps);
  try {
    await assertKillsChangeNothing(deps, await playAll(own, steps));
    return undefined;
  } catch (error) {
    if (error instanceof Violation) return { violation: error, steps: own.savedSteps };
    throw error;
  }
}
