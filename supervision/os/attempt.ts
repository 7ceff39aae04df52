/**
 * Runs `work`, and returns undefined if it throws. Use this only where a failure does not matter.
 */
export function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}
