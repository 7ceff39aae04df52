// Offers the raw tools over HTTP: with MCP sessions to 2025 clients, and without to later ones. It decides
// in which session each request's calls are recorded, and keeps one caller out of another's.
import { randomUUID } from "node:crypto";
import {
  createMcpHandler,
  isLegacyRequest,
  WebStandardStreamableHTTPServerTransport as SessionTransport,
} from "@modelcontextprotocol/server";
import { BoundedMap } from "../../protocol/async/bounded-map.ts";
import type { Principal } from "../http/auth/authenticator.ts";
import { Refusal } from "../http/problem.ts";
import { digestOf, idOfName } from "../server/sessions/access.ts";
import type { CallSession, McpGateway } from "./gateway.ts";
import { bodyLimit, type Endpoint } from "./http.ts";

/** Clients often leave without closing, so beyond this many the least recently used is dropped. */
const maxClients = 256;
/** A caller with no MCP session who is forgotten goes on in a new session. */
const maxSessionlessCallers = 10_000;

/** `shared` is the name that `--session` gave. With auth, each owner has a session of that name. */
export function toolsEndpoint(gateway: McpGateway, shared: string | undefined): Endpoint {
  const clients = new BoundedMap<string, { transport: SessionTransport; identity: string }>(
    maxClients,
    [],
    (_, idle) => void idle.transport.close(),
  );
  const sessionless = new BoundedMap<string, CallSession>(maxSessionlessCallers);
  const newSession = (caller: Principal): CallSession =>
    gateway.newSession(caller, shared && idOfName(caller.owner, shared));

  const modern = createMcpHandler(
    ({ authInfo }) => gateway.server(authInfo?.extra?.session as CallSession, false),
    { legacy: "reject", ...bodyLimit },
  );
  gateway.toolChanges.listen(() => modern.notify.toolsChanged());

  const fetchModern = (request: Request, caller: Principal): Promise<Response> => {
    const identity = identityOf(caller);
    const session = sessionless.get(identity) ?? newSession(caller);
    sessionless.set(identity, session);
    // The SDK passes `authInfo` to the function above, and reads none of it.
    const authInfo = { token: "", clientId: identity, scopes: [], extra: { session } };
    return modern.fetch(request, { authInfo });
  };

  const admit = async (caller: Principal): Promise<SessionTransport> => {
    const transport: SessionTransport = new SessionTransport({
      ...bodyLimit,
      sessionIdGenerator: randomUUID,
      onsessioninitialized: (id) =>
        void clients.set(id, { transport, identity: identityOf(caller) }),
      onsessionclosed: (id) => void clients.delete(id),
    });
    await gateway.server(newSession(caller), true).connect(transport);
    return transport;
  };

  /** Another caller's MCP session is refused in the same words as one that does not exist. */
  const find = (id: string, caller: Principal): SessionTransport => {
    const client = clients.get(id);
    if (client?.identity !== identityOf(caller))
      throw new Refusal("unknown_session", "There is no such session. Initialize again.");
    // Setting the entry again marks the client as recently used.
    clients.set(id, client);
    return client.transport;
  };

  return {
    async fetch(request, caller) {
      if (!(await isLegacyRequest(request, undefined, bodyLimit)))
        return fetchModern(request, caller);
      const id = request.headers.get("mcp-session-id");
      const transport = id === null ? await admit(caller) : find(id, caller);
      const response = await transport.handleRequest(request);
      if (!transport.sessionId) await transport.close();
      return response;
    },
    async close() {
      await Promise.all([...clients.values()].map(({ transport }) => transport.close()));
      await gateway.settled();
      await modern.close();
    },
  };
}

/** A session's metadata cannot change, so a caller whose token has other claims needs another session. */
function identityOf({ owner, metadata, may }: Principal): string {
  return digestOf([owner, metadata, may("operate")], 32);
}
