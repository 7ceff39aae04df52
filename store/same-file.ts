import { realpathSync, statSync } from "node:fs";
import { basename } from "node:path";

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

/** The file's name as the disk has it. On macOS and Windows, that may be in another case. */
export function spellingOf(path: string): string {
  const asked = basename(path);
  try {
    const found = basename(realpathSync.native(path));
    return found.toLowerCase() === asked.toLowerCase() ? found : asked;
  } catch {
    return asked;
  }
}
