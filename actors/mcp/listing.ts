// Lists an MCP server's tools for the bridge, and turns each into a capability with a name, an
// effect and a schema. A server's resources and prompts are offered as four more tools.
import { createHash } from "node:crypto";
import { messageOf } from "../../protocol/errors.ts";
import { isObject, type Json, type JsonObject, toJson } from "../../protocol/json.ts";
import type { Capability, Effect } from "../../protocol/messages.ts";
import { toolNamePattern } from "../../protocol/names.ts";
import type { McpOptions } from "../../store/system/assembly-state.ts";
import { type Normalised, normalise } from "../input-schema/for-models/normalise.ts";
import { maxItems } from "../plugin/compile.ts";
import type { SendOptions, ServerLink } from "./link.ts";

/** A tool of the server's, or one that reaches its resources or prompts and so has a `reader`. */
export interface ListedTool extends Pick<Normalised, "ownArgs"> {
  capability: Capability;
  ownName: string;
  /** The tool's schema as the server gave it. */
  ownSchema: JsonObject;
  mirrored: SendOptions["mirrored"];
  reader?: Reader;
}

type Reader = (link: ServerLink, args: JsonObject, signal: AbortSignal) => Promise<Json>;

const maxPages = 1000;
const maxListed = 10_000;
const maxDescriptionChars = 16_000;
const maxSchemaChars = 64 * 1024;
/** Every node is sent every tool, and one server must not outgrow what the bus can carry. */
const maxListChars = 1024 * 1024;

/**
 * Names a tool independently of the server's other tools, so transcripts and approvals stay valid.
 */
function nameFor(server: string, tool: string): string {
  const name = `${server}__${tool}`;
  if (toolNamePattern.test(name)) return name;
  const mark = createHash("sha256").update(name).digest("hex").slice(0, 6);
  return `${name.replace(/[^\w-]/g, "_").slice(0, 57)}_${mark}`;
}

async function everyPage(
  link: ServerLink,
  method: string,
  key: string,
  signal?: AbortSignal,
): Promise<Json[]> {
  const items: Json[] = [];
  const cursors = new Set<Json>();
  for (let params: JsonObject = {}; ; ) {
    const { [key]: page, nextCursor: cursor } = await link.request(method, params, {
      signal,
      repeatable: true,
    });
    if (Array.isArray(page)) items.push(...page.slice(0, maxListed));
    // An empty cursor is valid in the protocol of 2026. Older servers end their lists with it.
    const last = cursor == null || (!cursor && !link.modern);
    // A server that repeats a cursor would otherwise be listed for ever.
    if (last || cursors.has(cursor)) return items;
    if (cursors.add(cursor).size >= maxPages || items.length >= maxListed)
      throw new Error(`its ${key} run to over ${maxPages} pages or ${maxListed} items`);
    params = { cursor };
  }
}

const text = { type: "string" };

const readers: [
  capability: string,
  name: string,
  description: string,
  input: JsonObject,
  Reader,
][] = [
  [
    "resources",
    "list_resources",
    "List the resources of this server, and the templates for more",
    {},
    async (link, _, signal) => ({
      resources: await everyPage(link, "resources/list", "resources", signal),
      templates: await everyPage(
        link,
        "resources/templates/list",
        "resourceTemplates",
        signal,
      ).catch(() => []),
    }),
  ],
  [
    "resources",
    "read_resource",
    "Read a resource of this server",
    { properties: { uri: text }, required: ["uri"] },
    async (link, args, signal) => {
      const { contents } = await link.request("resources/read", args, { signal, repeatable: true });
      return {
        content: [contents ?? []].flat().map((resource) => ({ type: "resource", resource })),
      };
    },
  ],
  [
    "prompts",
    "list_prompts",
    "List the prompts of this server",
    {},
    async (link, _, signal) => ({
      prompts: await everyPage(link, "prompts/list", "prompts", signal),
    }),
  ],
  [
    "prompts",
    "get_prompt",
    "Get a prompt of this server, filled in with its arguments",
    {
      properties: { name: text, arguments: { type: "object", additionalProperties: text } },
      required: ["name"],
    },
    (link, args, signal) => link.request("prompts/get", args, { signal, repeatable: true }),
  ],
];

/** Lists a server's tools, with the config applied. A bad tool is left out with a warning. */
export async function listTools(
  server: string,
  options: McpOptions,
  link: ServerLink,
): Promise<{ listed: ListedTool[]; warnings: string[] }> {
  const own = await everyPage(link, "tools/list", "tools").catch((error) => {
    if (link.capabilities.tools) throw error;
    return [];
  });
  const taken = new Set(own.map((tool) => (isObject(tool) ? tool.name : undefined)));
  const offered: [tool: Json, Reader?][] = own.map((tool) => [tool]);
  for (const [capability, name, description, inputSchema, reader] of readers) {
    const tool = { name: taken.has(name) ? `mcp_${name}` : name, description, inputSchema };
    if (link.capabilities[capability])
      offered.push([{ ...tool, annotations: { readOnlyHint: true } }, reader]);
  }

  const listed = new Map<string, ListedTool>();
  const warnings: string[] = [];
  const unmet = new Set(Object.keys(options.tools).filter((name) => name !== "*"));
  let chars = 0;
  for (const [tool, reader] of offered) {
    const { name: ownName } = isObject(tool) ? tool : { name: undefined };
    try {
      if (typeof ownName !== "string" || !ownName) throw new Error("it has no name");
      unmet.delete(ownName);
      const one = describe(server, ownName, tool as JsonObject, options);
      if (!one || listed.has(one.capability.name)) continue;
      chars += JSON.stringify(one.capability).length;
      if (listed.size >= maxItems || chars > maxListChars)
        throw new Error(`a server may offer ${maxItems} tools, in ${maxListChars / 2 ** 20} MiB`);
      listed.set(one.capability.name, { ...one, reader });
    } catch (error) {
      warnings.push(`has a tool ${shown(ownName)} that was left out: ${messageOf(error)}.`);
    }
  }
  for (const name of unmet) warnings.push(`has no tool ${shown(name)}, which its "tools" names.`);
  const more = warnings.length > 10 ? [`has ${warnings.length - 10} more such faults.`] : [];
  return { listed: [...listed.values()], warnings: [...warnings.slice(0, 10), ...more] };
}

/** Describes one tool, or returns undefined if the config leaves it out. */
function describe(
  server: string,
  ownName: string,
  tool: JsonObject,
  { tools, restore }: McpOptions,
): ListedTool | undefined {
  const [usual, own] = ["*", ownName].map((name) =>
    Object.hasOwn(tools, name) ? tools[name] : undefined,
  );
  if ((own ?? usual) === false) return undefined;
  const { effect, approval, timeoutMs } = {
    ...(usual as object),
    ...(own as object),
  } as Partial<Capability>;
  const { title, description = title, inputSchema, outputSchema, annotations } = tool;
  const { readOnlyHint, idempotentHint } = isObject(annotations) ? annotations : ({} as JsonObject);
  const changing: Effect = restore ? "state" : idempotentHint === true ? "idempotent" : "outward";
  const ownSchema = boundedSchema(inputSchema);
  const { schema, ownArgs } = normalise(ownSchema, (ref) => {
    throw new Error(`its schema refers to ${ref.slice(0, 100)}, which it does not hold`);
  });
  const capability = {
    name: nameFor(server, ownName),
    effect: effect ?? (readOnlyHint === true ? "read" : changing),
    description: typeof description === "string" ? description.slice(0, maxDescriptionChars) : "",
    input: schema,
    timeoutMs,
    approval: approval || undefined,
    mcp: { title, annotations, outputSchema },
  };
  const mirrored = JSON.stringify(ownSchema).includes('"x-mcp-header"') ? ownSchema : undefined;
  return {
    capability: toJson(capability, "it") as Capability,
    ownName,
    ownSchema,
    ownArgs,
    mirrored,
  };
}

/** The limit on a schema's size also bounds the time that mending it takes. */
function boundedSchema(given: Json | undefined): JsonObject {
  const schema = toJson(given ?? {}, "its schema");
  if (!isObject(schema)) throw new Error("its schema is not an object");
  if (JSON.stringify(schema).length > maxSchemaChars)
    throw new Error(`its schema is over ${maxSchemaChars / 1024} KiB`);
  return schema;
}

function shown(name: unknown): string {
  return JSON.stringify(String(name ?? "").slice(0, 80));
}
