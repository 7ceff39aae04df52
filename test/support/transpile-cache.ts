// A process takes longer to load the transpiler than to start, and most tests start several processes
// on new files. So projects share one cache, which the test's own process fills beforehand. The tests
// of loading, of installing and of the demo still transpile in the processes that they start.
import { mkdirSync, readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { transpile } from "../../runtime/modules/transpile.ts";

export const transpileCache = fileURLToPath(
  new URL("../../node_modules/.cache/fixtures", import.meta.url),
);
mkdirSync(transpileCache, { recursive: true });

export const isScript = (file: string) => /\.(ts|m?js)$/.test(file);

/** Puts `file` in the cache if it is a script. */
export function pretranspile(file: string): void {
  if (!isScript(file)) return;
  try {
    const text = readFileSync(file, "utf8");
    transpile({ file, text, kind: "import", tsconfig: () => undefined }, transpileCache);
  } catch {
    // Some tests write a broken file on purpose. Logos then reports the error when it loads the file.
  }
}
