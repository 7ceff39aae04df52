/**
 * Returns the delay after this many failures in a row: `firstMs`, times `factor` for each further
 * failure, up to `longestMs`.
 */
export function backoffMs(
  failures: number,
  firstMs: number,
  longestMs: number,
  factor = 2,
): number {
  return Math.min(firstMs * factor ** (failures - 1), longestMs);
}
