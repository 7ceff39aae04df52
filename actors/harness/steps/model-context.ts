// Builds what a model step shows the model beside the conversation. Every round asks for it, and it
// seldom changes. The tools and the schema are therefore converted once for all of a process's
// sessions, and `measureContext` recognises them by their identity.
import { BoundedMap } from "../../../protocol/async/bounded-map.ts";
import { type JsonObject, toJson } from "../../../protocol/json.ts";
import type { Capability } from "../../../protocol/messages.ts";
import type { Catalog } from "../../../protocol/routing/catalog.ts";
import { sharedTools } from "../../../store/session/context.ts";
import type { ModelContext, ToolSpec } from "../../../store/session/entries.ts";

/** `tools` are the names of the tools to offer. Without it, all are offered. */
type ContextRequest = Omit<ModelContext, "tools"> & { tools: string[] | undefined };

const what = "The model's context";
const maxSelections = 64;

/** For each list of a catalog's tools, the selections from it, by their names. */
const selections = new WeakMap<Capability[], BoundedMap<string, ToolSpec[]>>();
const schemas = new WeakMap<JsonObject, JsonObject>();

/** Throws if a tool is unknown, or if the context cannot be recorded. */
export function modelContextOf(catalog: Catalog, request: ContextRequest): ModelContext {
  const { system, tools, resultChars, schema } = request;
  return {
    system: toJson(system, what) as string,
    tools: toolSpecsOf(catalog, tools),
    resultChars,
    schema: schema && replySchemaOf(schema),
  };
}

function toolSpecsOf(catalog: Catalog, names: string[] | undefined): ToolSpec[] {
  const all = catalog.tools();
  const made = selections.get(all) ?? new BoundedMap<string, ToolSpec[]>(maxSelections);
  const key = JSON.stringify(names ?? null);
  const known = made.get(key);
  if (known) return known;
  for (const name of names ?? []) catalog.tool(name);
  const specs = all
    .filter(({ name }) => names?.includes(name) ?? true)
    .map(({ name, description = "", input }) => ({ name, description, input: forModels(input) }));
  const checked = toJson({ tools: specs }, what) as Pick<ModelContext, "tools">;
  const tools = sharedTools(checked.tools);
  selections.set(all, made.set(key, tools));
  return tools;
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
