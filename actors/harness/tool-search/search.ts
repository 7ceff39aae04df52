// Answers a model's tool search, from a text index of the tools' names, descriptions and arguments.
// `ToolStep` loads this file at a worker's first search, and records the answer as the call's result.
import MiniSearch from "minisearch";
import { isObject, type Json } from "../../../protocol/json.ts";
import type { Capability, Outcome } from "../../../protocol/messages.ts";
import type { Catalog } from "../../../protocol/routing/catalog.ts";
import { termOptions } from "../../text/words.ts";
import { toolSpecOf } from "../steps/model/model-context.ts";

const maxFound = 10;
const maxQueryChars = 2000;
/** A description is indexed up to this length, which bounds the index of a server that writes essays. */
const maxIndexedChars = 4000;

/** A catalog's list of tools is one object until it changes, so each list is indexed once. */
const indexes = new WeakMap<Capability[], ToolIndex>();

export class ToolIndex {
  readonly #tools: Capability[];
  readonly #index = new MiniSearch({
    fields: ["name", "plugin", "description", "arguments"],
    ...termOptions,
  });

  constructor(tools: Capability[], pluginOf: (tool: string) => string | undefined) {
    this.#tools = tools;
    this.#index.addAll(
      tools.map(({ name, description = "", input }, id) => ({
        id,
        name,
        plugin: pluginOf(name),
        description: description.slice(0, maxIndexedChars),
        arguments: argumentsText(input?.properties).slice(0, maxIndexedChars),
      })),
    );
  }

  /** Returns every tool that matches, best first. A tool whose name is in the query comes before all. */
  rank(query: string): Capability[] {
    const names = new Set(query.split(/[^\w-]+/));
    const named = this.#tools.filter(
      ({ name }) => name === query.trim() || (/[_A-Z-]/.test(name) && names.has(name)),
    );
    const matches = this.#index.search(query, { boost: { name: 2 } });
    return [...new Set([...named, ...matches.map(({ id }) => this.#tools[id] as Capability)])];
  }
}

/** The answer has as many of the best tools as fit in `maxChars`, since a cut schema is of no use. */
export function searchTools(
  catalog: Catalog,
  args: Json,
  { allows, maxChars }: { allows(name: string): boolean; maxChars: number },
): Outcome {
  const query = isObject(args) ? args.query : undefined;
  if (typeof query !== "string" || !query.trim() || query.length > maxQueryChars) {
    const message = `"query" must be a text of 1 to ${maxQueryChars} characters.`;
    return { error: { code: "invalid_arguments", message } };
  }
  const all = catalog.tools();
  const index = indexes.get(all) ?? new ToolIndex(all, (name) => catalog.route(name)?.node);
  indexes.set(all, index);
  const ranked = index.rank(query).filter(({ name }) => allows(name));
  const tools = ranked.slice(0, maxFound).map(toolSpecOf);
  while (tools.length > 1 && JSON.stringify({ tools }).length > maxChars) tools.pop();
  return {
    result: tools.length > 0 ? { tools } : { tools, hint: "No tool matches. Try other words." },
  };
}

function argumentsText(properties: Json | undefined): string {
  return Object.entries(isObject(properties) ? properties : {})
    .map(([name, schema]) => `${name} ${(isObject(schema) && schema.description) || ""}`)
    .join(" ");
}
