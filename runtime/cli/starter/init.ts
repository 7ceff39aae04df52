import { dirname, resolve } from "node:path";
import { LogosError } from "../../../protocol/errors.ts";
import { copyExample } from "../../examples.ts";
import { print } from "../output.ts";
import type { CommonOptions } from "../project.ts";

/** The commands to try first in each example. */
const firstCommands: Record<string, string[]> = {
  starter: [
    'logos run "Remember to buy milk" --session first    # writes workspace/notes/1.txt',
    "logos undo first                                    # takes it all back",
  ],
  refund: ['logos run "Please refund A2" --session r1', "logos send r1 approve", "logos resume r1"],
  planner: ['logos run "Find the rivers of Paris, Rome and Cairo"', "logos sessions"],
  rollout: ["logos run 2.0 --session r1", `logos send r1 '{"type":"approve","by":"ops"}'`],
  web: ["npm link logos-harness", "node server.mjs"],
};

export function init(
  given: string | undefined,
  options: CommonOptions & { example: string },
): void {
  const { example } = options;
  if (!Object.hasOwn(firstCommands, example)) {
    const names = Object.keys(firstCommands).join(", ");
    throw new LogosError("bad_usage", `--example is one of ${names}.`);
  }
  const folder = resolve(given ?? dirname(options.config));
  const files = copyExample(example, folder);
  print(`Wrote ${files.join(", ")} in ${folder}. Try it there with:\n`);
  // When npx runs Logos, it is installed in the project, and is not on the PATH.
  const local = process.env.npm_command === "exec";
  for (const line of firstCommands[example] ?? []) {
    if (!local) print(`  ${line}`);
    else if (!line.startsWith("npm link")) print(`  ${line.replace(/^logos /, "npx logos ")}`);
  }
  if (example === "rollout") return;
  print();
  print('Its model is scripted. To use a live one, replace "model" in logos.json:\n');
  print(liveModels);
}

export const liveModels = `  { "provider": "anthropic", "model": "claude-sonnet-4-5" }    with ANTHROPIC_API_KEY set
  { "provider": "openai-compatible", "baseUrl": "http://127.0.0.1:11434/v1", "model": "qwen3" }`;
