// Makes each of Logos's programs one file. Node spends most of a start finding and compiling modules.
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join, relative, resolve, sep } from "node:path";
import { build } from "esbuild";
import { writeLicences } from "./licences.mjs";

const outdir = "dist/programs";
const programs = {
  logos: "runtime/cli/main.ts",
  supervisor: "runtime/entry/supervisor.ts",
  child: "runtime/entry/child.ts",
  leader: "runtime/entry/leader.ts",
  "plugin-check": "runtime/entry/plugin-check.ts",
  "agent-check": "runtime/entry/agent-check.ts",
};

/** Native, or loaded by few processes, or in need of their own files. */
const external = [
  "better-sqlite3",
  "msgpackr-extract",
  "bufferutil",
  "utf-8-validate",
  "jiti",
  "fast-check",
  "cross-spawn",
  "undici",
  "@ai-sdk/*",
  "@nats-io/*",
  "@modelcontextprotocol/*",
  "@opentelemetry/*",
];

/** @type {import("esbuild").Plugin} */
const keepPlaces = {
  name: "keep-places",
  setup({ onLoad }) {
    // A module finds other files from where its own compiled file is.
    onLoad({ filter: /\.ts$/ }, ({ path }) => {
      const place = JSON.stringify(relative(".", path).replaceAll(sep, "/"));
      const url = `require("node:url").pathToFileURL(__dirname + "/../" + ${place}).href`;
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
  plugins: [keepPlaces],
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
// zod is as large as all the rest, and most processes have no use for it.
const builds = await Promise.all([
  build({ ...options, entryPoints: programs, external: [...external, "zod"] }),
  build({ ...options, entryPoints: { zod: "scripts/zod-bundle.mjs" } }),
]);
writeLicences(
  builds.map(({ metafile }) => metafile),
  outdir,
);

const { load } = createRequire(import.meta.url)(resolve("dist/runtime/entry/program.cjs"));
for (const name of Object.keys(programs)) {
  const start = `module.exports = require("../runtime/entry/program.cjs").load(__dirname + "/${name}.bundle")();`;
  writeFileSync(join(outdir, `${name}.cjs`), `#!/usr/bin/env node\n${start}\n`, { mode: 0o755 });
}
for (const name of [...Object.keys(programs), "zod"]) load(resolve(outdir, `${name}.bundle`));
