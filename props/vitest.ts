import { type SpawnSyncReturns, spawnSync } from "node:child_process";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const root = fileURLToPath(new URL("..", import.meta.url));

/** Runs properties in a checkout, and gives all that was printed. */
export function vitest(
  args: string[],
  env: Record<string, string>,
  cwd = root,
): { ok: boolean; output: string } {
  const { status, stdout, stderr }: SpawnSyncReturns<string> = spawnSync(
    process.execPath,
    [join(root, "node_modules/vitest/vitest.mjs"), "run", ...args],
    { cwd, env: { ...process.env, NO_COLOR: "1", ...env }, encoding: "utf8", maxBuffer: 2 ** 28 },
  );
  return { ok: status === 0, output: stdout + stderr };
}
