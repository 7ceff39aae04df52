import fc from "fast-check";

const { PROPS_SEED = "1", PROPS_PATH, PROPS_RUNS, PROPS_NO_SHRINK } = process.env;

/** Searches for a counterexample. The search is the same every time, unless another is asked for. */
export async function holds<T>(property: fc.IRawProperty<T>, runs: number): Promise<void> {
  const numRuns = Number(PROPS_RUNS ?? runs);
  const endOnFailure = !!(PROPS_NO_SHRINK ?? PROPS_PATH);
  const details = await fc.check(property, {
    seed: Number(PROPS_SEED),
    path: PROPS_PATH,
    numRuns,
    endOnFailure,
  });
  if (!details.failed) return;
  const replay = `Replay it with PROPS_SEED=${details.seed} PROPS_PATH=${details.counterexamplePath}`;
  throw new Error(`${fc.defaultReportMessage(details)}\n${replay}`, {
    cause: details.errorInstance,
  });
}
