// Tests import the source, so that an editor can follow and rename what they use. A test that starts
// processes must run the built code, because Logos finds its programs relative to `dist/`. The vitest
// configs of those tests use this plugin to load each source file's built form in its place.
import { dirname, join, relative, resolve, sep } from "node:path";
import { fileURLToPath } from "node:url";
import type { Plugin } from "vitest/config";

const root = fileURLToPath(new URL("../..", import.meta.url));
const sourceFile = /^(protocol|store|actors|supervision|runtime)\/.*\.ts$/;

export const builtCode: Plugin = {
  name: "built-code",
  enforce: "pre",
  // Node loads the built code much faster than Vite would.
  config: () => ({ test: { server: { deps: { external: [/\/dist\//] } } } }),
  resolveId(specifier, importer) {
    if (!importer || !specifier.startsWith(".")) return;
    const file = relative(root, resolve(dirname(importer), specifier)).replaceAll(sep, "/");
    if (sourceFile.test(file)) return join(root, "dist", file.replace(/\.ts$/, ".js"));
  },
};
