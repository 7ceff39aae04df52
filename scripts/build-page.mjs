// Bundles the visualizer's page, with the licence of each library that goes into it.
import { copyFileSync } from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { writeLicences } from "./licences.mjs";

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
writeLicences([metafile], outdir);
