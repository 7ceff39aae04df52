// Runs one contender in a process of its own, since some of them slow every promise in theirs.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

const [file = "", name = ""] = process.argv.slice(2);
const folder = mkdtempSync(join(tmpdir(), "logos-bench-"));
try {
  process.send?.(await (await import(`../${file}.ts`))[name](folder));
} finally {
  rmSync(folder, { recursive: true, force: true });
}
process.exit(0);
