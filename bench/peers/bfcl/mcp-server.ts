// One back end as an MCP server. The SDK has nowhere to keep state, so it is in memory.
import { fromJsonSchema, McpServer } from "@modelcontextprotocol/server";
import { StdioServerTransport } from "@modelcontextprotocol/server/stdio";
import { backEnd } from "../../bfcl/back-end.ts";

const [setup = "", set = ""] = process.argv.slice(2);
const { specs, run } = backEnd(JSON.parse(setup), set);
const states = new Map<string, string[]>();
const server = new McpServer({ name: set, version: "1" });

function offer(
  name: string,
  schema: object,
  work: (session: string, applied: string[], args: object) => unknown,
): void {
  const inputSchema = fromJsonSchema<object>(schema);
  server.registerTool(name, { inputSchema }, async (args, { mcpReq }) => {
    const session = String(mcpReq._meta?.session);
    const applied = states.get(session) ?? [];
    states.set(session, applied);
    const text = JSON.stringify(await work(session, applied, args));
    return { content: [{ type: "text", text }] };
  });
}

for (const { name, parameters } of specs)
  offer(name, parameters, (session, applied, args) => run(session, applied, name, args));
offer(`applied_${set}`, { type: "object" }, (_, applied) => applied);
await server.connect(new StdioServerTransport());
