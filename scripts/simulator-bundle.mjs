// The options with which esbuild bundles Logos's source onto a simulated machine. The build uses them
// for `logos-harness/testing`, and `props/sim/bundle.ts` for Logos's own properties.
import { readFileSync } from "node:fs";
import { join, relative, resolve, sep } from "node:path";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));

/** @param {string} name */
export const standIn = (name) => join(root, "runtime/simulation/stand-ins", name);

/** The modules that are replaced. The rest of Logos runs in the simulation unchanged. */
const usualStandIns = {
  "node:child_process": standIn("child-process.ts"),
  "node:crypto": standIn("crypto.ts"),
  "node:fs": standIn("fs.ts"),
  "node:timers/promises": standIn("timers.ts"),
  "better-sqlite3": standIn("lock.cts"),
  "protocol/wire/dial.ts": standIn("network.ts"),
  "protocol/wire/listener.ts": standIn("network.ts"),
  "runtime/entry/failpoint-client.ts": standIn("failpoint-client.ts"),
  "runtime/entry/load-module.ts": standIn("load-module.ts"),
  "runtime/entry/session-output.ts": standIn("session-output.ts"),
  "runtime/modules/jiti.ts": standIn("jiti.ts"),
  "store/sqlite/lock-probe.ts": standIn("lock-probe.ts"),
  "store/sqlite/transcript.ts": standIn("transcript.ts"),
};

const neverLoaded =
  /^(actors\/(builtin(?!\/(skills\/discovery|text-format|reminders|inputs))|mcp(?!\/(oauth\/settings|http\/header-template))|model\/provider\/http-model)|runtime\/config\/file|protocol\/nats\/(nats|jetstream-log)|actors\/router\/cluster-router|supervision\/cluster\/member)/;

/** XState sets timers, so it has to be inside the bundle. `pure-rand` is not installed with Logos. */
const bundledPackages = /^(xstate|pure-rand)(\/|$)/;

/**
 * @param {Record<string, string>} moreStandIns The file that replaces each of some other modules.
 * @returns {import("esbuild").BuildOptions}
 */
export function simulatorOptions(moreStandIns) {
  /** @type {Record<string, string>} */
  const standIns = { ...usualStandIns, ...moreStandIns };
  /** @type {import("esbuild").Plugin} */
  const simulate = {
    name: "simulate",
    setup({ onResolve, onLoad }) {
      onResolve({ filter: /./ }, ({ path, importer, resolveDir }) => {
        const local = path.startsWith(".") || path.startsWith(root);
        const name = local ? relative(root, resolve(resolveDir, path)).replaceAll(sep, "/") : path;
        const file = standIns[name];
        if (file && file !== importer) return { path: file };
        const inside = local ? !neverLoaded.test(name) : bundledPackages.test(path);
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
  return {
    inject: [standIn("globals.ts")],
    define: { "import.meta.url": '"file:///C:/logos/dist/runtime/module.js"' },
    plugins: [simulate],
    bundle: true,
    platform: "node",
    format: "cjs",
    supported: { "dynamic-import": false },
  };
}
