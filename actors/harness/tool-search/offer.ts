// Tool search offers a model two tools in place of a long list: one finds tools, and one calls what
// was found. The schemas arrive in a result, so the list, and with it the prompt cache, stays as it
// was. `ModelStep` builds the offer with this file, and reads the model's calls with it.
import { messageOf } from "../../../protocol/errors.ts";
import { isObject, type JsonObject } from "../../../protocol/json.ts";
import type { Catalog } from "../../../protocol/routing/catalog.ts";
import { callToolName, searchToolName } from "../../../store/session/conversation/tool-search.ts";
import type { CallPart, ToolSearchScope, ToolSpec } from "../../../store/session/entries.ts";
import { decodeArguments } from "../../input-schema/for-models/decode-arguments.ts";

/** The config's `toolSearch`. Without it, a search is offered only once a provider refuses a list. */
export type ToolSearchSetting = boolean | { always: string[] } | undefined;

const maxNamedPlugins = 50;

const callTool: ToolSpec = {
  name: callToolName,
  description: `Calls a tool that ${searchToolName} has found.`,
  input: {
    type: "object",
    properties: {
      name: { type: "string", description: "The tool's name." },
      arguments: {
        type: "object",
        description: "The tool's arguments, which must fit its input schema.",
        additionalProperties: true,
      },
    },
    required: ["name", "arguments"],
  },
};

/** Returns what is offered in place of `tools`. Those that are `listed`, or in `always`, stay in the list. */
export function toolsWithSearch(tools: ToolSpec[], always: string[], catalog: Catalog): ToolSpec[] {
  const listed = catalog.tools().flatMap(({ name, listed }) => (listed ? name : []));
  const stays = new Set([...always, ...listed]);
  const kept = tools.filter(
    ({ name }) => stays.has(name) && name !== searchToolName && name !== callToolName,
  );
  const plugins = [...new Set(tools.flatMap(({ name }) => catalog.route(name)?.node ?? []))].sort();
  const named = plugins.slice(0, maxNamedPlugins).join(", ");
  const searchTool: ToolSpec = {
    name: searchToolName,
    description:
      "Finds more tools, and gives the name, description and input schema of each. " +
      `Search before you say that something cannot be done, and then use ${callToolName}. ` +
      `The tools come from: ${named}${plugins.length > maxNamedPlugins ? ", and more" : ""}.`,
    input: {
      type: "object",
      properties: {
        query: { type: "string", description: "A few words on what the tool does, or its name." },
      },
      required: ["query"],
    },
  };
  return [searchTool, callTool, ...kept];
}

/** Marks a search as one, and turns a call through `call_tool` into a call of the real tool. */
export function readSearchCall(call: CallPart, scope: ToolSearchScope, catalog: Catalog): CallPart {
  if (call.flaw) return call;
  if (call.name === searchToolName) return { ...call, search: scope };
  if (call.name !== callToolName) return call;
  const { name, arguments: args = {}, ...others } = call.args as JsonObject;
  // Arguments that stand beside the name would be lost, and the tool would run without them.
  if (typeof name !== "string" || !isObject(args) || Object.keys(others).length > 0) {
    const form = `{ "name": "the tool's name", "arguments": { … } }`;
    return { ...call, flaw: `The call was not run. ${callToolName} takes only ${form}.` };
  }
  const real = { ...call, name, args, indirect: true as const };
  const { input } = catalog.tools().find((tool) => tool.name === name) ?? {};
  try {
    return input ? { ...real, args: decodeArguments(args, input) } : real;
  } catch (error) {
    return { ...real, flaw: `The call was not run. ${messageOf(error)}` };
  }
}
