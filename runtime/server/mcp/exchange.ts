// Answers one message to `/mcp`, in the 2025 protocols or the 2026 one. Each message gets an MCP server of
// its own, and no `mcp-session-id` is given out, so nothing is lost with this process.
import { createRequire } from "node:module";
import { createMcpHandler } from "@modelcontextprotocol/server";
import { untilAborted } from "../../../protocol/async/cancel-token.ts";
import { serverEvent } from "../../http/event-stream.ts";
import type { RequestContext } from "../route.ts";
import { offeredAgents } from "../sessions/access.ts";
import { agentServer, type OfferedAgent } from "./agent-tools.ts";
import { rpcError } from "./rpc-error.ts";

const { version } = createRequire(import.meta.url)("../../../../package.json");

export async function exchange(
  context: RequestContext<Record<string, unknown>>,
): Promise<Response> {
  const { request, body } = context;
  const stop = context.holdOpen();
  const handler = createMcpHandler(() =>
    agentServer({ context, agents: agentsOf(context), version }),
  );
  stop.addEventListener("abort", () => void handler.close());
  const response = await untilAborted(handler.fetch(request, { parsedBody: body }), stop);
  const { body: events, headers } = response;
  if (!events || !headers.get("content-type")?.startsWith("text/event-stream")) return response;
  // The SDK's stream goes through the server's own, which a drain waits for and which ends in an error event.
  return context.stream({
    isEndless: body.method === "subscriptions/listen",
    onProblem: (problem) => serverEvent(rpcError(problem, body.id), { name: "message" }),
    async *events(signal) {
      yield* events.pipeThrough(new TextDecoderStream(), { signal });
    },
  });
}

function agentsOf(context: RequestContext): OfferedAgent[] {
  if (context.logos.agents().length === 0) return [{ name: "logos" }];
  return offeredAgents(context).map((offered) => ({ ...offered, agent: offered.name }));
}
