// Bundles each of Logos's programs into one file, because Node spends most of a start finding and
// compiling modules. `npm run build` runs this after the TypeScript compiler.

import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join, relative, resolve, sep } from "node:path";
import { build } from "esbuild";
import { writeLicences } from "./licences.mjs";
import { simulatorOptions, standIn } from "./simulator-bundle.mjs";

const outdir = "dist/programs";
const programs = {
  logos: "runtime/cli/main.ts",
  supervisor: "runtime/entry/supervisor.ts",
  child: "runtime/entry/child.ts",
  leader: "runtime/entry/leader.ts",
  "plugin-check": "runtime/entry/plugin-check.ts",
  "agent-check": "runtime/entry/agent-check.ts",
  "system-check": "runtime/entry/system-check.ts",
};

/** Packages that are not bundled: each is native, needs its own files, or is rarely loaded. */
const external = [
  "better-sqlite3",
  "msgpackr-extract",
  "bufferutil",
  "utf-8-validate",
  "jiti",
  "fast-check",
  "cross-spawn",
  "undici",
  "yaml",
  "hono",
  "@hono/*",
  "jose",
  "prom-client",
  "standardwebhooks",
  "@ai-sdk/*",
  "@nats-io/*",
  "@modelcontextprotocol/*",
  "@opentelemetry/*",
];

/** @type {import("esbuild").Plugin} */
const keepModuleUrls = {
  name: "keep-module-urls",
  setup({ onLoad }) {
    // Modules find other files relative to `import.meta.url`, so each keeps the URL that it has in dist/.
    onLoad({ filter: /\.ts$/ }, ({ path }) => {
      const file = JSON.stringify(relative(".", path).replaceAll(sep, "/"));
      const url = `require("node:url").pathToFileURL(__dirname + "/../" + ${file}).href`;
      return {
        contents: readFileSync(path, "utf8").replaceAll("import.meta.url", url),
        loader: "ts",
      };
    });
  },
};

rmSync(outdir, { recursive: true, force: true });
/** @type {import("esbuild").BuildOptions & { metafile: true }} */
const options = {
  outdir,
  outExtension: { ".js": ".bundle" },
  plugins: [keepModuleUrls],
  bundle: true,
  platform: "node",
  format: "cjs",
  target: "node20.19",
  mainFields: ["module", "main"],
  supported: { "dynamic-import": false },
  minifyWhitespace: true,
  lineLimit: 200,
  metafile: true,
};
// zod has a bundle of its own, because it is as large as all the rest and most processes never use it.
const builds = await Promise.all([
  build({ ...options, entryPoints: programs, external: [...external, "zod"] }),
  build({ ...options, entryPoints: { zod: "scripts/zod-bundle.mjs" } }),
  build({
    ...options,
    ...simulatorOptions({
      "actors/chart/effects.ts": standIn("chart-effects.ts"),
      "protocol/async/wall-clock-timer.ts": standIn("wall-clock-timer.ts"),
    }),
    metafile: true,
    entryPoints: { simulator: resolve("runtime/simulation/system/index.ts") },
  }),
]);
writeLicences(
  builds.map(({ metafile }) => metafile),
  outdir,
);

const { load } = createRequire(import.meta.url)(resolve("dist/runtime/entry/program.cjs"));
const names = [...Object.keys(programs), "simulator"];
for (const name of names) {
  const start = `module.exports = require("../runtime/entry/program.cjs").load(__dirname + "/${name}.bundle")();`;
  writeFileSync(join(outdir, `${name}.cjs`), `#!/usr/bin/env node\n${start}\n`, { mode: 0o755 });
}
// Loading a bundle writes its V8 code cache, so that the first real start is fast too.
for (const name of [...names, "zod"]) load(resolve(outdir, `${name}.bundle`));
