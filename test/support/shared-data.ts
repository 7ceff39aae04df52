import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { root } from "./project.ts";

/** Returns a folder of third-party data from outside the repository, or undefined if it is absent. */
export function sharedData(name) {
  const folder = resolve(process.env.LOGOS_SHARED ?? join(root, "../shared"), name);
  if (existsSync(folder)) return folder;
  process.stderr.write(`Skipping the tests that read ${folder}. Set LOGOS_SHARED to run them.\n`);
  return undefined;
}
