import { cpSync, lstatSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { LogosError } from "../protocol/errors.ts";
import { storing } from "../store/stream/storage-error.ts";

/** Copies an example's files, and returns their names. Writes nothing if any already exists. */
export function copyExample(name: string, folder: string): string[] {
  const source = fileURLToPath(new URL(`../../examples/${name}`, import.meta.url));
  const files = readdirSync(source).filter((file) => !file.startsWith("."));
  storing(folder, () => {
    const taken = files.find((file) => lstatSync(join(folder, file), { throwIfNoEntry: false }));
    if (taken) {
      const advice = "Nothing was written. Name another folder: logos init FOLDER";
      throw new LogosError("bad_usage", `${join(folder, taken)} already exists. ${advice}`);
    }
    for (const file of files) cpSync(join(source, file), join(folder, file), { recursive: true });
  });
  return files;
}
