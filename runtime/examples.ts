import { cpSync, lstatSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { LogosError } from "../protocol/errors.ts";
import { storing } from "../store/stream/storage-error.ts";

/** An example that has been run where it lies has these files too. */
const leftByRuns = /^(\..*|node_modules|package-lock\.json)$/;

/** Copies an example's files, and returns their names. Writes nothing if any already exists. */
export function copyExample(name: string, folder: string): string[] {
  const source = fileURLToPath(new URL(`../../examples/${name}`, import.meta.url));
  const files = readdirSync(source).filter((file) => !leftByRuns.test(file));
  storing(folder, () => {
    const taken = files.find((file) => lstatSync(join(folder, file), { throwIfNoEntry: false }));
    if (taken) {
      const advice = "Nothing was written. Name another folder: logos init FOLDER";
      throw new LogosError("bad_usage", `${join(folder, taken)} already exists. ${advice}`);
    }
    for (const file of files) cpSync(join(source, file), join(folder, file), { recursive: true });
    if (files.includes("package.json")) linkToLogos(join(folder, "package.json"), source);
  });
  return files;
}

/** Logos is in no registry, so an example depends on it by a relative path, which its copy cannot use. */
function linkToLogos(file: string, source: string): void {
  const absolute = JSON.stringify(`file:${resolve(source, "../..")}`);
  writeFileSync(
    file,
    readFileSync(file, "utf8").replace('"file:../.."', () => absolute),
  );
}
