import { createHmac, randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer, type IncomingMessage } from "node:http";
import type { AddressInfo } from "node:net";
import {
  localhostHostValidation,
  localhostOriginValidation,
  toNodeHandler,
} from "@modelcontextprotocol/node";
import {
  createMcpHandler,
  isLegacyRequest,
  WebStandardStreamableHTTPServerTransport as SessionTransport,
} from "@modelcontextprotocol/server";
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { maxValueBytes } from "../../protocol/json.ts";
import { isSameSecret } from "../../protocol/wire/listener.ts";
import { markInexactArguments } from "./exact-arguments.ts";
import type { McpGateway } from "./gateway.ts";

/** Clients often leave without closing, so beyond this many the least recently used is dropped. */
const maxClients = 256;
const bodyLimit = { maxRequestBodySize: maxValueBytes + 64 * 1024 };

/** Serves Streamable HTTP on loopback: with sessions to 2025 clients, and without to later ones. */
export async function serveHttp(
  gateway: McpGateway,
  busToken: string,
  port: number,
): Promise<{ url: string; token: string; close(): Promise<void> }> {
  // The bus's token also mounts code and approves calls, so clients get one that does not reveal it.
  const token = createHmac("sha256", busToken).update("logos mcp").digest("hex");
  // Release 0.1.0 printed the bus's token, and clients were set up with that.
  const accepted = [token, busToken];
  const clients = new BoundedMap<string, SessionTransport>(
    maxClients,
    [],
    (_, idle) => void idle.close(),
  );
  const session = gateway.newSession();
  const modern = createMcpHandler(() => gateway.server(session, false), {
    legacy: "reject",
    ...bodyLimit,
  });
  gateway.toolChanges.listen(() => modern.notify.toolsChanged());

  const admit = async (): Promise<SessionTransport> => {
    const transport: SessionTransport = new SessionTransport({
      ...bodyLimit,
      sessionIdGenerator: randomUUID,
      onsessioninitialized: (id) => void clients.set(id, transport),
      onsessionclosed: (id) => void clients.delete(id),
    });
    await gateway.server(gateway.newSession(), true).connect(transport);
    return transport;
  };
  const fetch = async (given: Request): Promise<Response> => {
    const request = given.method === "POST" ? await withCheckedArguments(given) : given;
    if (!(await isLegacyRequest(request, undefined, bodyLimit))) return modern.fetch(request);
    const id = request.headers.get("mcp-session-id");
    const transport = id === null ? await admit() : clients.get(id);
    if (!transport)
      return Response.json(rpcError("There is no such session. Initialize again."), {
        status: 404,
      });
    // Setting the entry again marks the client as recently used.
    if (id !== null) clients.set(id, transport);
    const response = await transport.handleRequest(request);
    if (!transport.sessionId) await transport.close();
    return response;
  };

  const handle = toNodeHandler({ fetch }, bodyLimit);
  const guards = [localhostHostValidation(), localhostOriginValidation()];
  const server = createServer((request, response) => {
    if (!guards.every((passes) => passes(request, response))) return;
    const refuse = (status: number, message: string): void =>
      void response
        .writeHead(status, { "content-type": "application/json" })
        .end(JSON.stringify(rpcError(message)));
    const [path, query] = (request.url ?? "").split("?");
    if (path !== "/mcp") refuse(404, "The server is at /mcp.");
    else if (!accepted.some((each) => hasToken(request, query, each)))
      refuse(401, "Send the token as: Authorization: Bearer TOKEN");
    else void handle(request, response);
  });
  await once(server.listen(port, "127.0.0.1"), "listening").catch((error) => {
    throw new LogosError("bad_usage", `Cannot listen on port ${port}: ${messageOf(error)}.`);
  });
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/mcp`,
    token,
    async close() {
      server.close();
      await Promise.all([...clients.values()].map((each) => each.close()));
      await gateway.settled();
      await modern.close();
      server.closeAllConnections();
    },
  };
}

/** Applies `markInexactArguments` to a body, which `bodyLimit` has already bounded. */
async function withCheckedArguments(request: Request): Promise<Request> {
  const { url, method, headers, signal } = request;
  const body = markInexactArguments(await request.text());
  return new Request(url, { method, headers, signal, body });
}

/** Looks for the token in the header, or in the address for a client that cannot set a header. */
function hasToken({ headers }: IncomingMessage, query: string | undefined, token: string): boolean {
  const given =
    /^Bearer +(.*)/i.exec(headers.authorization ?? "")?.[1] ??
    new URLSearchParams(query).get("token");
  return isSameSecret(given, token);
}

function rpcError(message: string): object {
  return { jsonrpc: "2.0", id: null, error: { code: -32000, message } };
}
