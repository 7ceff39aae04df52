// `npm run bench:search`: how often a tool search finds the tools that a BFCL turn needs, if the query is
// the user's message as it stands. No model takes part.
import { existsSync } from "node:fs";
import { ToolIndex } from "../../actors/harness/tool-search/search.ts";
import type { JsonObject } from "../../protocol/json.ts";
import { readTasks, readTools, toolSets } from "./data.ts";

const folder = process.argv[2] ?? "../shared/bfcl";
if (!existsSync(folder)) {
  console.error(`There is no ${folder}. Give the folder of the BFCL data as an argument.`);
  process.exit(1);
}

const tools = toolSets(folder).flatMap((plugin) =>
  readTools(folder, plugin).map(({ name, description, parameters }) => ({
    name,
    description,
    input: parameters as JsonObject,
    effect: "read" as const,
    plugin,
  })),
);
const index = new ToolIndex(tools, (name) => tools.find((tool) => tool.name === name)?.plugin);

const turns = readTasks(folder)
  .flatMap((task) => task.turns)
  .filter(({ calls }) => calls.length > 0)
  .map(({ user, calls }) => {
    const firstTen = index.rank(user).slice(0, 10);
    const needed = [...new Set(calls.map(({ name }) => name))];
    const missed = needed.filter((name) => !firstTen.some((tool) => tool.name === name));
    return { needed, missed };
  });

function printShare(what: string, part: number, whole: number): void {
  console.log(`${what}: ${part} of ${whole} (${((100 * part) / whole).toFixed(1)}%)`);
}

const needed = turns.flatMap((turn) => turn.needed);
const missed = turns.flatMap((turn) => turn.missed);
const whole = turns.filter((turn) => turn.missed.length === 0);
const some = turns.filter((turn) => turn.missed.length < turn.needed.length);
console.log(`Among the first ten of ${tools.length} tools:`);
printShare("Needed tools", needed.length - missed.length, needed.length);
printShare("Turns with all of their tools", whole.length, turns.length);
printShare("Turns with at least one", some.length, turns.length);
const mostMissed = [...new Set(missed)]
  .map((name) => ({ name, times: missed.filter((each) => each === name).length }))
  .sort((a, b) => b.times - a.times)
  .slice(0, 5);
console.log(
  `Most often missed: ${mostMissed.map(({ name, times }) => `${name} (${times})`).join(", ")}`,
);
