// The route at which MCP clients reach the agents. The SDK is loaded at the first request.
import { z } from "zod";
import { route } from "../route.ts";
import { rpcError } from "./rpc-error.ts";

const mcp = route({
  method: "POST",
  path: "/mcp",
  name: "mcp",
  summary: "Offers each agent as a tool, over MCP's Streamable HTTP.",
  isOpaque: true,
  // A batch would be many calls for the price of one request.
  body: z.looseObject({}, "expected one JSON-RPC message, and no batch"),
  errorFormat: (problem) => rpcError(problem),
  responses: {},
  handle: async (context) => (await import("./exchange.ts")).exchange(context),
});

export const mcpRoutes = [mcp];
