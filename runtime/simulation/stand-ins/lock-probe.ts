/** A simulated commit is one effect, so no process is ever in the middle of one. */
export function isSharedFileLocked(): boolean {
  return false;
}
