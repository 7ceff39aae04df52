// Builds what a model step shows the model beside the conversation. Every round asks for it, and it
// seldom changes. The tools and the schema are therefore converted once for all of a process's
// sessions, and `measureContext` recognises them by their identity.

import { BoundedMap } from "../../../../protocol/async/bounded-map.ts";
import { type JsonObject, toJson } from "../../../../protocol/json.ts";
import type { Capability } from "../../../../protocol/messages.ts";
import type { Catalog } from "../../../../protocol/routing/catalog.ts";
import { sharedTools } from "../../../../store/session/conversation/context.ts";
import type { ModelContext, ToolSpec } from "../../../../store/session/entries.ts";
import { isWithin, type ToolLimit } from "../../team/tool-limit.ts";
import { toolsWithSearch } from "../../tool-search/offer.ts";

type ContextRequest = Omit<ModelContext, "tools" | "search"> & ToolChoice;

interface ToolChoice {
  /** The names of the tools to offer. Without it, all are offered. */
  tools: string[] | undefined;
  limit: ToolLimit;
  /** The tools that lead to other agents. No limit applies to them, and no search hides them. */
  agentTools: ToolSpec[];
  /** A longer list is replaced by a tool search, beside the tools in `always`. */
  maxTools: number;
  always: string[];
}

const what = "The model's context";
const maxSelections = 64;

/** For each list of a catalog's tools, the selections from it, by their names. */
const selections = new WeakMap<Capability[], BoundedMap<string, ToolSpec[]>>();
const schemas = new WeakMap<JsonObject, JsonObject>();

/** Throws if a tool is unknown, or if the context cannot be recorded. */
export function modelContextOf(catalog: Catalog, request: ContextRequest): ModelContext {
  const { system, tools: names, limit, maxTools, always, resultChars, schema } = request;
  const agentTools = request.agentTools.filter(({ name }) => names?.includes(name) ?? true);
  const choice = [names, limit, agentTools];
  const listed = selection(catalog, choice, () => [
    ...toolSpecsOf(catalog, request),
    ...agentTools,
  ]);
  const searches = listed.length > Math.max(maxTools, agentTools.length);
  const kept = [...always, ...agentTools.map(({ name }) => name)];
  return {
    system: toJson(system, what) as string,
    tools: searches
      ? selection(catalog, [...choice, always], () => toolsWithSearch(listed, kept, catalog))
      : listed,
    resultChars,
    schema: schema && replySchemaOf(schema),
    search: searches ? { ...(names && { among: names }) } : undefined,
  };
}

export function toolSpecOf({ name, description = "", input }: Capability): ToolSpec {
  return { name, description, input: forModels(input) };
}

/** Returns the list that `select` makes for these `inputs`, which is kept until the catalog changes. */
function selection(catalog: Catalog, inputs: unknown[], select: () => ToolSpec[]): ToolSpec[] {
  const all = catalog.tools();
  const made = selections.get(all) ?? new BoundedMap<string, ToolSpec[]>(maxSelections);
  const key = JSON.stringify(inputs);
  const known = made.get(key);
  if (known) return known;
  const checked = toJson({ tools: select() }, what) as Pick<ModelContext, "tools">;
  const tools = sharedTools(checked.tools);
  selections.set(all, made.set(key, tools));
  return tools;
}

function toolSpecsOf(
  catalog: Catalog,
  { tools: names, limit, agentTools }: ToolChoice,
): ToolSpec[] {
  const mayOffer = (name: string): boolean =>
    isWithin(limit, name) && !agentTools.some((each) => each.name === name);
  for (const name of names?.filter(mayOffer) ?? []) catalog.tool(name);
  return catalog
    .tools()
    .filter(({ name }) => mayOffer(name) && (names?.includes(name) ?? true))
    .map(toolSpecOf);
}

function replySchemaOf(given: JsonObject): JsonObject {
  const schema = schemas.get(given) ?? (toJson(forModels(given), what) as JsonObject);
  schemas.set(given, schema);
  return schema;
}

/** Drops `$schema`, because some providers refuse a schema that names its dialect. */
function forModels(
  { $schema: _, ...schema }: JsonObject = { type: "object", properties: {} },
): JsonObject {
  return schema;
}
