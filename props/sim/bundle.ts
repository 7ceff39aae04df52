// Bundles Logos's source with stand-ins for the operating system, so that a whole system runs in
// one process under a seeded scheduler. The properties import `sim` from here.
import { createHash } from "node:crypto";
import { mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join, relative, resolve, sep } from "node:path";
import { fileURLToPath } from "node:url";
import { build, type Plugin } from "esbuild";

const root = fileURLToPath(new URL("../..", import.meta.url));
const standIn = (name: string): string => join(root, "props/sim/stand-ins", name);

/** The modules that are replaced. The rest of Logos runs in the simulation unchanged. */
const standIns: Record<string, string> = {
  "node:child_process": "child-process.ts",
  "node:crypto": "crypto.ts",
  "node:fs": "fs.ts",
  "node:timers/promises": "timers.ts",
  "better-sqlite3": "lock.cts",
  "protocol/wire/dial.ts": "network.ts",
  "protocol/wire/listener.ts": "network.ts",
  "runtime/entry/load-module.ts": "load-module.ts",
  "runtime/entry/session-output.ts": "session-output.ts",
  "runtime/modules/jiti.ts": "jiti.ts",
  "store/session/limits.ts": "session-limits.ts",
  "store/sqlite/lock-probe.ts": "lock-probe.ts",
  "store/sqlite/transcript.ts": "transcript.ts",
};

const neverLoaded =
  /^(actors\/(builtin|mcp|model\/provider\/http-model)|runtime\/config\/file|protocol\/nats\/(nats|jetstream-log)|actors\/router\/cluster-router|supervision\/cluster\/member)/;

const simulate: Plugin = {
  name: "simulate",
  setup({ onResolve, onLoad }) {
    onResolve({ filter: /./ }, ({ path, importer, resolveDir }) => {
      const local = path.startsWith(".") || path.startsWith(root);
      const name = local ? relative(root, resolve(resolveDir, path)).replaceAll(sep, "/") : path;
      const file = standIns[name] && standIn(standIns[name]);
      if (file && file !== importer) return { path: file };
      // XState sets timers, so it has to be inside the bundle.
      const inside = local ? !neverLoaded.test(name) : path === "xstate";
      return inside ? undefined : { path, external: true };
    });
    // An entry point runs once in each process, and here they share one copy of every module.
    onLoad({ filter: /runtime.entry.(child|supervisor)\.ts$/ }, ({ path }) => {
      const [, imports, body] =
        /^(.* from "[^"]+";\n)(.*)$/s.exec(readFileSync(path, "utf8")) ?? [];
      return { contents: `${imports}export async function main() {${body}}`, loader: "ts" };
    });
  },
};

const { outputFiles } = await build({
  entryPoints: [join(root, "props/sim/inside.ts")],
  inject: [standIn("globals.ts")],
  define: { "import.meta.url": '"file:///logos/dist/runtime/module.js"' },
  plugins: [simulate],
  bundle: true,
  write: false,
  platform: "node",
  format: "cjs",
  supported: { "dynamic-import": false },
});

const code = outputFiles[0]?.text ?? "";
const folder = join(root, "node_modules/.cache/simulation");
const file = join(folder, `${createHash("sha256").update(code).digest("hex").slice(0, 16)}.cjs`);
mkdirSync(folder, { recursive: true });
writeFileSync(`${file}.${process.pid}`, code);
renameSync(`${file}.${process.pid}`, file);

/** Logos's source, bundled with a simulated machine in place of the operating system. */
export const sim: typeof import("./inside.ts") = createRequire(file)(file);
