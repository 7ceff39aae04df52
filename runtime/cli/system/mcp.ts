// `logos mcp` offers the system's tools, or with `--agent` its agents, to MCP clients on stdio or over HTTP.
import type { Server } from "@modelcontextprotocol/server";
import { serveStdio } from "@modelcontextprotocol/server/stdio";
import { LogosError } from "../../../protocol/errors.ts";
import { checkOwner, checkSessionId } from "../../../protocol/names.ts";
import { loadSession } from "../../../store/session/load.ts";
import type { Client } from "../../client/client.ts";
import type { AgentGateway } from "../../mcp/agent-gateway.ts";
import { McpGateway } from "../../mcp/gateway.ts";
import { stdioTransport } from "../../mcp/stdio.ts";
import { portOf } from "../flags.ts";
import { interruption } from "../interruption.ts";
import { printErr } from "../output.ts";
import { type CommonOptions, homeOf, transcriptOf } from "../project.ts";
import { exitDespiteUserCode } from "../user-code.ts";
import { withClient } from "../with-client.ts";

type McpOptions = CommonOptions & {
  http?: boolean;
  port?: string;
  session?: string;
  agent?: string[];
  owner?: string;
  version: string;
};

type Gateway = McpGateway | AgentGateway;

export async function mcp(options: McpOptions): Promise<void> {
  const port = portOf(options) ?? 0;
  await assertUsable(options);
  const overHttp =
    options.http && (await (await import("./mcp-http.ts")).prepareHttp(options, port));
  await withClient(options, "run", async (client) => {
    const gateway = await gatewayOf(client, options);
    const leaving = interruption();
    const served = overHttp
      ? await overHttp(gateway, client.home)
      : overStdio(serversOf(gateway, options), leaving);
    const { bus } = client;
    await bus.changes.until(() => bus.closed !== undefined, leaving.signal).catch(() => {});
    await served.close();
    await gateway.settled();
    if (bus.closed) throw bus.closed;
  }).finally(() => overHttp && exitDespiteUserCode());
}

async function gatewayOf(client: Client, { agent: names, version }: McpOptions): Promise<Gateway> {
  if (!names) return new McpGateway(client, { version, log: printErr });
  const { createHandle } = await import("../../api/facade.ts");
  const { AgentGateway } = await import("../../mcp/agent-gateway.ts");
  return new AgentGateway(createHandle(client), { version, names, log: printErr });
}

/** Whoever can start this command can run any other, so the client on stdio is an operator. */
function serversOf(gateway: Gateway, { owner, session: id }: McpOptions): () => Server {
  const caller = { owner, may: () => true };
  if (!(gateway instanceof McpGateway)) return () => gateway.server(caller);
  const session = gateway.newSession(caller, id);
  return () => gateway.server(session, true);
}

function overStdio(makeServer: () => Server, leaving: AbortController): { close(): Promise<void> } {
  const transport = stdioTransport();
  const served = serveStdio(makeServer, { transport });
  const { onclose } = transport;
  transport.onclose = () => {
    onclose?.();
    process.stdin.pause();
    leaving.abort();
  };
  if (process.stdin.isTTY)
    printErr("This speaks MCP on stdio. Give this command to an MCP client.");
  return served;
}

async function assertUsable(options: McpOptions): Promise<void> {
  const { http, port, session, agent, owner } = options;
  const refuse = (message: string): never => {
    throw new LogosError("bad_usage", message);
  };
  if (port !== undefined && !http) refuse("--port goes with --http.");
  if (owner !== undefined && http)
    refuse('--owner is for stdio. Over HTTP, "server.auth" says who a caller is.');
  if (owner !== undefined) checkOwner(owner);
  if (agent && session !== undefined)
    refuse("--session does not go with --agent. Each call names its own conversation.");
  // This server would offer its own tools to itself, under ever longer names.
  if (process.env.LOGOS_HOME === homeOf(options).path)
    refuse("`logos mcp` is among the servers of its own config. Take it out of there.");
  if (session === undefined) return;
  const state = await loadSession(await transcriptOf(options), checkSessionId(session));
  if (state.position > 0 && state.client === undefined)
    refuse(`Session "${session}" is an agent's. Choose another.`);
  if (state.position > 0 && !http && state.profile.owner !== owner)
    refuse(`Session "${session}" has another owner. Choose another, or give its --owner.`);
}
