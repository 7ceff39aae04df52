import { readdirSync, readFileSync } from "node:fs";
import { join, relative } from "node:path";

/** Returns the bytes of every file in a home, by path. It uses none of Logos's code. */
export function filesOf(home) {
  const files = new Map();
  for (const entry of readdirSync(home, { recursive: true, withFileTypes: true })) {
    const path = join(entry.parentPath, entry.name);
    try {
      if (entry.isFile()) files.set(relative(home, path), readFileSync(path));
    } catch (error) {
      // A running system deletes files of its own accord.
      if (error.code !== "ENOENT") throw error;
    }
  }
  return files;
}

/** Returns a line for each of these texts that a file of the home has, in its bytes or in its path. */
export function tracesOf(home, ...texts) {
  return [...filesOf(home)].flatMap(([path, bytes]) =>
    texts
      .filter((text) => path.includes(text) || bytes.includes(text))
      .map((text) => `${path}: ${text}`),
  );
}
