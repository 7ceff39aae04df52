// Offers agents as MCP tools, for `logos mcp --agent` and for `/mcp`. A call is a prompt with a key. Its session
// follows from the caller, the agent and the conversation's name, so any server can take the call again.
import {
  type CallToolResult,
  ProtocolError,
  ProtocolErrorCode,
  Server,
  type ServerContext,
  type Tool,
} from "@modelcontextprotocol/server";
import { z } from "zod";
import { uniqueId } from "../../../protocol/call-id.ts";
import { hasCode } from "../../../protocol/errors.ts";
import type { Session } from "../../api/types.ts";
import { problemOf } from "../../http/problem.ts";
import { checked, type RequestContext } from "../route.ts";
import { type AccessContext, createSession, digestOf, findOwn } from "../sessions/access.ts";
import { line } from "../sessions/schemas.ts";

/** `name` is the tool's, after `ask_`. `agent` is absent if the config has no `agents`. */
export type OfferedAgent = { name: string; agent?: string; description?: string };

export interface AgentToolsDeps {
  context: AccessContext & Pick<RequestContext, "allowance" | "traceparent" | "noteError">;
  agents: OfferedAgent[];
  version: string;
  /** Is given each call, so that a command can let it end before it stops the system. */
  track?(call: Promise<unknown>): void;
}

/** What a caller needs in order to go on with a conversation, or to ask for the same turn again. */
type Place = { conversation: string; key: string; session?: string };

/** Clients give up on a call after about a minute with no progress. */
const progressMs = 10_000;

const input = z.strictObject({
  prompt: z.string().min(1).describe("What to ask. The agent sees nothing else of your own chat."),
  conversation: line(256)
    .optional()
    .describe(
      "To follow up, give the conversation of an earlier result, or a name of your own. Leave it out to begin a new one.",
    ),
  key: line(256)
    .optional()
    .describe(
      "A unique id for this prompt, such as a UUID. The same call with the same key gives the same answer, and does nothing twice.",
    ),
});

export function agentServer(deps: AgentToolsDeps): Server {
  const { agents, version, track } = deps;
  const server = new Server({ name: "logos", version }, { capabilities: { tools: {} } });
  server.setRequestHandler("tools/list", () => ({ tools: agents.map(toolOf) }));
  server.setRequestHandler("tools/call", async ({ params }, { mcpReq }) => {
    const offered = agents.find(({ name }) => params.name === `ask_${name}`);
    if (!offered) {
      const names = agents.map(({ name }) => `ask_${name}`).join(", ") || "none";
      const message = `There is no such tool. The tools are: ${names}.`;
      throw new ProtocolError(ProtocolErrorCode.InvalidParams, message);
    }
    const stopReporting = reportProgress(mcpReq);
    const call = ask(deps, offered, params.arguments ?? {}, mcpReq.signal);
    track?.(call);
    return server.projectCallToolResult(await call.finally(stopReporting), undefined);
  });
  return server;
}

function toolOf({ name, description = "" }: OfferedAgent): Tool {
  const { $schema: _, ...inputSchema } = z.toJSONSchema(input);
  return {
    name: `ask_${name}`,
    description: `Gives the agent "${name}" a task, and returns its answer. ${description}`.trim(),
    inputSchema: inputSchema as Tool["inputSchema"],
  };
}

/**
 * Runs the turn, and never rejects. `left` only ends the wait, because the 2026 protocol cannot tell a
 * cancellation from a dropped connection, and clients cancel by themselves at a timeout.
 */
async function ask(
  { context }: AgentToolsDeps,
  offered: OfferedAgent,
  args: object,
  left: AbortSignal,
): Promise<CallToolResult> {
  const { allowance, principal, traceparent } = context;
  let place: Place | undefined;
  try {
    const { prompt, key = uniqueId(), ...given } = checked(input, args, "input");
    // A new conversation is named after its first key, so that a retry finds it.
    const conversation = given.conversation ?? digestOf(key, 16);
    const id = sessionIdOf(principal.owner, offered.agent, conversation);
    place = { conversation, key, session: id };
    // The session is created inside the limit, so that a refused call leaves nothing behind.
    const run = async (): Promise<{ text: string; output?: unknown }> => {
      const session = await sessionAt(context, id, offered.agent);
      return session.prompt(prompt, { key, traceparent, detach: left });
    };
    const { text, output } = await allowance.withTurn(id, run, { awaitsEnd: true });
    const answer = text || (output === undefined ? "" : JSON.stringify(output));
    return resultOf({ status: "done", text: answer, output, ...place });
  } catch (error) {
    if (!left.aborted) context.noteError(error);
    const { code, detail } = problemOf(error, principal.may("operate"));
    if (!hasCode(error, "approval_required", "settlement_required"))
      return { ...resultOf({ status: "failed", code, text: detail, ...place }), isError: true };
    // This is no error, since a model would answer one by asking again with a new key.
    const text = `${detail} A person must decide, and you cannot. To get the answer after that, repeat this call with the conversation and the key below.`;
    const status = code === "approval_required" ? "awaiting_approval" : "awaiting_settlement";
    return resultOf({ status, text, ...place });
  }
}

/** The id holds the owner and the agent, so no name can reach another's session, or another agent. */
function sessionIdOf(owner: string | undefined, agent: string | undefined, name: string): string {
  return `ask-${(agent ?? "logos").slice(0, 22)}-${digestOf([owner, agent, name], 24)}`;
}

async function sessionAt(context: AccessContext, id: string, agent?: string): Promise<Session> {
  return (await findOwn(context, id, "change")) ?? createSession(context, { id, agent });
}

/** Some clients show their model only `content`, and others only `structuredContent`, so each says it all. */
function resultOf(
  result: { status: string; text: string; code?: string; output?: unknown } & Partial<Place>,
): CallToolResult {
  const { text, conversation, key } = result;
  const texts = key === undefined ? [text] : [text, JSON.stringify({ conversation, key })];
  return {
    content: texts.filter(Boolean).map((text) => ({ type: "text", text })),
    structuredContent: result,
  };
}

/** Tells a client that has asked for progress that its call is alive, until the returned function is called. */
function reportProgress({ _meta, notify }: ServerContext["mcpReq"]): () => void {
  const progressToken = _meta?.progressToken;
  if (progressToken === undefined) return () => {};
  let progress = 0;
  const report = (): void => {
    const params = { progressToken, progress: progress++, message: "The agent is at work." };
    notify({ method: "notifications/progress", params }).catch(() => {});
  };
  report();
  const timer = setInterval(report, progressMs).unref();
  return () => clearInterval(timer);
}
