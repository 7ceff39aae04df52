/** For what is never a reason to fail, such as output, or a file that another process may remove. */
export function attempt<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch {
    return undefined;
  }
}
