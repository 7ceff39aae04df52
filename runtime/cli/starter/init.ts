import { readFileSync, writeFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { LogosError } from "../../../protocol/errors.ts";
import { storing } from "../../../store/stream/storage-error.ts";
import { variablesIn } from "../../config/variables.ts";
import { copyExample } from "../../examples.ts";
import { type Ask, askAtTerminal } from "../ask.ts";
import { print, printErr } from "../output.ts";
import type { CommonOptions } from "../project.ts";
import { configText, liveModelLines, type ModelChoice, modelChoices } from "./model-choices.ts";

/** The commands to try first in each example. */
const firstCommands: Record<string, string[]> = {
  starter: [
    'logos run "Remember to buy milk" --session first    # writes workspace/notes/1.txt',
    "logos undo first                                    # takes it all back",
  ],
  refund: ['logos run "Please refund A2" --session r1', "logos send r1 approve", "logos resume r1"],
  support: [
    `logos run "Where is my order?" --owner ann --metadata '{"name":"Ann"}' --session s1`,
    'logos run "A2 came broken. Refund it" --file box.png --session s1',
    "logos approve s1",
    "logos drill --steps steps.json --check check.ts --reset reset.ts --allow-outward",
  ],
  planner: ['logos run "Find the rivers of Paris, Rome and Cairo"', "logos sessions"],
  rollout: ["logos run 2.0 --session r1", `logos send r1 '{"type":"approve","by":"ops"}'`],
  web: ["npm install", "npm start    # prints the address of the chat"],
};

export async function init(
  given: string | undefined,
  options: CommonOptions & { example: string; model?: string },
): Promise<void> {
  const { example } = options;
  if (!Object.hasOwn(firstCommands, example)) {
    const names = Object.keys(firstCommands).join(", ");
    throw new LogosError("bad_usage", `--example is one of ${names}.`);
  }
  const folder = resolve(given ?? dirname(options.config));
  const variables = variablesIn({ folder, envFiles: [join(folder, ".env")] }, process.env);
  const choices = modelChoices(variables);
  const hasModel = example !== "rollout";
  if (!hasModel && options.model)
    throw new LogosError(
      "bad_usage",
      `The ${example} example has no model, so it takes no --model.`,
    );
  const named = options.model === undefined ? undefined : choiceNamed(options.model, choices);
  const files = copyExample(example, folder);
  const ask = hasModel && options.model === undefined ? askAtTerminal() : undefined;
  const chosen = ask ? await askForModel(ask, choices) : named;
  if (chosen) setModel(join(folder, "logos.json"), chosen);

  const wrote = `Wrote ${files.join(", ")} in ${folder}.`;
  const setUp = chosen?.setUp ?? [];
  if (setUp.length > 0) print([wrote, ...setUp, "\nThen try it there with:\n"].join("\n"));
  else print(`${wrote} Try it there with:\n`);
  printCommands(firstCommands[example] ?? []);
  if (chosen)
    print(`\nIts model is ${chosen.config.model}. script.ts is a scripted one, for tests.`);
  else if (hasModel) {
    print('\nIts model is scripted. To use a live one, replace "model" in logos.json:\n');
    print(liveModelLines(variables));
  }
}

function printCommands(lines: string[]): void {
  // When npx runs Logos, it is installed in the project, and is not on the PATH.
  const local = process.env.npm_command === "exec";
  for (const line of lines) print(`  ${local ? line.replace(/^logos /, "npx logos ") : line}`);
}

/** Returns undefined for the scripted model, which the examples already have. */
function choiceNamed(name: string, choices: ModelChoice[]): ModelChoice | undefined {
  const choice = choices.find((each) => each.name === name);
  if (choice || name === "scripted") return choice;
  const names = choices
    .map((each) => each.name)
    .sort()
    .join(", ");
  throw new LogosError("bad_usage", `--model is one of ${names}, scripted.`);
}

/** The default is a model whose key is set, or else the scripted one. Ctrl-C keeps the scripted one. */
async function askForModel(ask: Ask, choices: ModelChoice[]): Promise<ModelChoice | undefined> {
  const all = [...choices, { name: "scripted", label: "a script, which needs no key or server" }];
  const usual = choices[0]?.hasKey ? 1 : all.length;
  for (const [i, { name, label }] of all.entries()) printErr(`  ${i + 1}. ${name}: ${label}`);
  for (;;) {
    const answer = (await ask(`Which model? [${usual}] `))?.trim().toLowerCase();
    if (answer === undefined) return undefined;
    const picked = all.find(({ name }, i) => [name, `${i + 1}`].includes(answer || `${usual}`));
    if (picked) return choiceNamed(picked.name, choices);
  }
}

function setModel(file: string, choice: ModelChoice): void {
  const withModel = (text: string): string =>
    text.replace(/"model": \{.*\}/, () => `"model": ${configText(choice)}`);
  storing(file, () => writeFileSync(file, withModel(readFileSync(file, "utf8"))));
}
