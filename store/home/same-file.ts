import { statSync } from "node:fs";

/**
 * Identifies the file that a path leads to, however the path is written. Returns undefined if there
 * is none.
 */
export function fileIdentity(path: string): string | undefined {
  try {
    const { dev, ino } = statSync(path, { bigint: true });
    return `${dev}:${ino}`;
  } catch {
    return undefined;
  }
}

/**
 * Returns a test of whether the path still leads to the file that it leads to now. That file must
 * stay open, so that its inode is not reused.
 */
export function sameFileAs(path: string): () => boolean {
  const original = fileIdentity(path);
  return () => fileIdentity(path) === original;
}
