// The server of `logos mcp --http`. It checks each request's Host, Origin and sender, and hands the request
// to an endpoint, which offers either the tools or the agents.
import { createMcpHandler } from "@modelcontextprotocol/server";
import { messageOf } from "../../protocol/errors.ts";
import { maxValueBytes } from "../../protocol/json.ts";
import type { Principal } from "../http/auth/authenticator.ts";
import { readBody } from "../http/body.ts";
import { listen } from "../http/listen.ts";
import {
  allowCrossOrigin,
  assertAllowedOrigin,
  isPreflight,
  loopbackHosts,
  type OriginPolicy,
} from "../http/origin.ts";
import { problemOf, problemResponse, Refusal } from "../http/problem.ts";
import { rpcError } from "../server/mcp/rpc-error.ts";
import type { AgentGateway } from "./agent-gateway.ts";
import { markInexactArguments } from "./exact-arguments.ts";

export interface Endpoint {
  fetch(request: Request, caller: Principal): Promise<Response>;
  /** Ends the clients' MCP sessions. Their connections are closed after that. */
  close?(): Promise<void>;
}

export interface HttpOptions extends OriginPolicy {
  port: number;
  identify(request: Request): Promise<Principal>;
  /** Whether a request may have the Origin of any port on loopback, as release 0.1.0 allowed. */
  trustsLoopback: boolean;
  log(line: string): void;
}

export const bodyLimit = { maxRequestBodySize: maxValueBytes + 64 * 1024 };

/** Serves Streamable HTTP on loopback. */
export async function serveHttp(
  endpoint: Endpoint,
  { port, identify, trustsLoopback, log, hosts = [], origins = [] }: HttpOptions,
): Promise<{ url: string; close(): Promise<void> }> {
  const respond = async (request: Request): Promise<Response> => {
    const origin = request.headers.get("origin") ?? "";
    const isLocal = URL.canParse(origin) && loopbackHosts.includes(new URL(origin).hostname);
    assertAllowedOrigin(request, {
      hosts: [...loopbackHosts, ...hosts],
      origins: trustsLoopback && isLocal ? [origin] : origins,
    });
    if (new URL(request.url).pathname !== "/mcp")
      throw new Refusal("not_found", "The server is at /mcp.");
    if (isPreflight(request)) return new Response(null, { status: 204 });
    const caller = await identify(request);
    return endpoint.fetch(
      request.method === "POST" ? await withCheckedBody(request) : request,
      caller,
    );
  };
  const refuse = (error: unknown): Response => {
    if (!(error instanceof Refusal)) log(`· ${messageOf(error)}`);
    const { status, headers } = problemResponse(error);
    headers.set("content-type", "application/json");
    return new Response(JSON.stringify(rpcError(problemOf(error))), { status, headers });
  };
  const fetch = async (request: Request): Promise<Response> => {
    const response = await respond(request).catch(refuse);
    allowCrossOrigin(request, response, origins);
    return response;
  };
  const { url, server } = await listen({ port, fetch });
  return {
    url: `${url}/mcp`,
    async close() {
      server.close();
      await endpoint.close?.();
      server.closeAllConnections();
    },
  };
}

/** An agent's conversations are named in its calls, so no client of any protocol needs an MCP session. */
export function agentsEndpoint(gateway: AgentGateway): Endpoint {
  return {
    fetch: (request, caller) =>
      createMcpHandler(() => gateway.server(caller), bodyLimit).fetch(request),
  };
}

/** Reads a body within its limit, and applies `markInexactArguments` to it. */
async function withCheckedBody(request: Request): Promise<Request> {
  const { url, method, headers, signal } = request;
  const text = new TextDecoder().decode(await readBody(request, bodyLimit.maxRequestBodySize));
  return new Request(url, { method, headers, signal, body: markInexactArguments(text) });
}
