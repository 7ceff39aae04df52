// Bundles Logos's source with stand-ins for the operating system, so that a whole system runs in
// one process under a seeded scheduler. The properties import `sim` from here.

import { createHash } from "node:crypto";
import { mkdirSync, renameSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";
import { simulatorOptions } from "../../scripts/simulator-bundle.mjs";

const root = fileURLToPath(new URL("../..", import.meta.url));
const { outputFiles = [] } = await build({
  ...simulatorOptions({ "store/session/limits.ts": join(root, "props/sim/session-limits.ts") }),
  entryPoints: [join(root, "props/sim/inside.ts")],
  write: false,
});

const code = outputFiles[0]?.text ?? "";
const folder = join(root, "node_modules/.cache/simulation");
const file = join(folder, `${createHash("sha256").update(code).digest("hex").slice(0, 16)}.cjs`);
mkdirSync(folder, { recursive: true });
writeFileSync(`${file}.${process.pid}`, code);
renameSync(`${file}.${process.pid}`, file);

/** Logos's source, bundled with a simulated machine in place of the operating system. */
export const sim: typeof import("./inside.ts") = createRequire(file)(file);
