// Shows that the properties can fail: each fault is made in a copy of the source, and must be caught.
import { execFileSync } from "node:child_process";
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { root, vitest } from "../support/vitest.ts";
import { mutants } from "./faults.ts";
import type { Mutant } from "./mutant.ts";

const copied =
  "protocol store actors supervision runtime scripts props test package.json tsconfig.json tsconfig.build.json vitest.config.ts";

const copy = mkdtempSync(join(tmpdir(), "logos-mutants-"));

function run(property: string): ReturnType<typeof vitest> {
  const tsc = join(root, "node_modules/.bin/tsc");
  execFileSync(tsc, ["-p", "tsconfig.build.json", "--noCheck", "--declaration", "false"], {
    cwd: copy,
    stdio: "inherit",
  });
  const args = ["--project", "props", "--bail", "1", `${property}.test`];
  // Some faults show only late in a search, so each property makes its full number of runs.
  return vitest(args, { env: { PROPS_NO_SHRINK: "1", PROPS_SHARE: "1" }, cwd: copy });
}

/**
 * Runs one mutant. A test must have run and failed, since a copy that does not even load has caught
 * nothing.
 */
async function runMutant({ property, file, from, to }: Mutant): Promise<string> {
  const source = readFileSync(join(copy, file), "utf8");
  if (source.split(from).length !== 2) return "STALE";
  writeFileSync(join(copy, file), source.replace(from, to));
  const { output } = await run(property);
  writeFileSync(join(copy, file), source);
  return /Tests +\d+ failed/.test(output) ? "caught" : "MISSED";
}

try {
  for (const name of copied.split(" "))
    cpSync(join(root, name), join(copy, name), { recursive: true });
  symlinkSync(join(root, "node_modules"), join(copy, "node_modules"));
  const wanted = process.argv.slice(2);
  const chosen = mutants.filter(
    ({ property, name }) =>
      wanted.length === 0 || wanted.includes(property) || wanted.includes(name),
  );
  for (const property of new Set(chosen.map((mutant) => mutant.property))) {
    const { ok, output } = await run(property);
    if (!ok) throw new Error(`${property} fails with no fault at all.\n${output}`);
    for (const mutant of chosen.filter((each) => each.property === property)) {
      const verdict = await runMutant(mutant);
      console.log(`${verdict}  ${property.padEnd(24)}${mutant.name}`);
      if (verdict !== "caught") process.exitCode = 1;
    }
  }
} finally {
  rmSync(copy, { recursive: true, force: true });
}
