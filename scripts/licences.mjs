import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";

/**
 * Writes the licence of each library that went into a bundle, beside it.
 *
 * @param {import("esbuild").Metafile[]} metafiles
 * @param {string} outdir
 */
export function writeLicences(metafiles, outdir) {
  const libraries = new Set(
    metafiles
      .flatMap(({ inputs }) => Object.keys(inputs))
      .flatMap((file) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(file)?.[0] ?? []),
  );
  const notices = [...libraries].sort().map((folder) => {
    const { name, version, repository } = JSON.parse(
      readFileSync(`${folder}/package.json`, "utf8"),
    );
    const licences = readdirSync(folder).filter((file) => /^licen[cs]e/i.test(file));
    const texts = licences.map((file) => readFileSync(join(folder, file), "utf8"));
    return [`${name} ${version}, from ${repository.url ?? repository}`, ...texts].join("\n\n");
  });
  writeFileSync(join(outdir, "LICENSES.txt"), notices.join(`\n${"-".repeat(80)}\n`));
}
