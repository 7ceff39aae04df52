import { dirname, resolve } from "node:path";
import { copyExample } from "../examples.ts";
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
