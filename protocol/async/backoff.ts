/** How long to wait after this many failures in a row: `firstMs`, doubled each time up to `longestMs`. */
export function backoffMs(
  failures: number,
  firstMs: number,
  longestMs: number,
  factor = 2,
): number {
  return Math.min(firstMs * factor ** (failures - 1), longestMs);
}
