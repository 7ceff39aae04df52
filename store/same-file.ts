import { statSync } from "node:fs";

/** Returns a test of whether the path still leads to the file that it leads to now, which is open. */
export function sameFileAs(path: string): () => boolean {
  const identity = (): bigint | undefined => {
    try {
      return statSync(path, { bigint: true }).ino;
    } catch {
      return undefined;
    }
  };
  const original = identity();
  return () => identity() === original;
}
