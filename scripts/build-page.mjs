// Bundles the visualizer's page, with the licence of each library that goes into it.
import { copyFileSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";

const outdir = "dist/runtime/inspector/page";
const { metafile } = await build({
  entryPoints: { app: "runtime/inspector/page/main.tsx" },
  outdir,
  bundle: true,
  minify: true,
  format: "esm",
  target: "es2023",
  metafile: true,
});
copyFileSync("node_modules/elkjs/lib/elk-worker.min.js", join(outdir, "layout.js"));

const libraries = new Set(
  Object.keys(metafile.inputs).flatMap(
    (file) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(file)?.[0] ?? [],
  ),
);
const notices = [...libraries].sort().map((folder) => {
  const { name, version, repository } = JSON.parse(readFileSync(`${folder}/package.json`, "utf8"));
  const licences = readdirSync(folder).filter((file) => /^licen[cs]e/i.test(file));
  const texts = licences.map((file) => readFileSync(join(folder, file), "utf8"));
  return [`${name} ${version}, from ${repository.url ?? repository}`, ...texts].join("\n\n");
});
writeFileSync(join(outdir, "LICENSES.txt"), notices.join(`\n${"-".repeat(80)}\n`));
