import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";

export const root = fileURLToPath(new URL("../..", import.meta.url));

interface RunOptions {
  env: Record<string, string>;
  cwd?: string;
  /** Receives each line as it is printed. */
  onLine?(line: string): void;
}

/** Runs properties in a checkout, and returns all that was printed. */
export async function vitest(
  args: string[],
  { env, cwd = root, onLine }: RunOptions,
): Promise<{ ok: boolean; output: string }> {
  const child = spawn(
    process.execPath,
    [join(root, "node_modules/vitest/vitest.mjs"), "run", ...args, "--disable-console-intercept"],
    { cwd, env: { ...process.env, NO_COLOR: "1", ...env }, stdio: ["ignore", "pipe", "pipe"] },
  );
  const lines: string[] = [];
  for (const input of [child.stdout, child.stderr]) {
    createInterface({ input }).on("line", (line) => {
      lines.push(line);
      onLine?.(line);
    });
  }
  const [status] = await once(child, "close");
  return { ok: status === 0, output: lines.join("\n") };
}
