import { cpSync, lstatSync, readdirSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { LogosError } from "../../protocol/errors.ts";
import { storing } from "../../store/storage-error.ts";
import { print } from "./output.ts";
import type { CommonOptions } from "./project.ts";

export function init(given: string | undefined, options: CommonOptions): void {
  const folder = resolve(given ?? dirname(options.config));
  const files = copyExample("starter", folder);
  print(`Wrote ${files.join(", ")} in ${folder}. Try it there with:\n`);
  print('  logos run "Remember to buy milk" --session first    # writes workspace/notes/1.txt');
  print("  logos undo first                                    # takes it all back\n");
  print('Its model is scripted. To use a live one, replace "model" in logos.json:\n');
  print(liveModels);
}

export const liveModels = `  { "provider": "anthropic", "model": "claude-sonnet-4-5" }    with ANTHROPIC_API_KEY set
  { "provider": "openai-compatible", "baseUrl": "http://127.0.0.1:11434/v1", "model": "qwen3" }`;

/** Writes nothing if any of the example's files is already there. Returns their names. */
export function copyExample(name: string, folder: string): string[] {
  const source = fileURLToPath(new URL(`../../../examples/${name}`, import.meta.url));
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
