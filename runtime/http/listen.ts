// Listens on a port for `logos serve`, `logos inspect` and `logos mcp --http`. Each gives a `fetch` function.
import { once } from "node:events";
import { createServer, type Server } from "node:http";
import { type AddressInfo, isIPv6 } from "node:net";
import { getRequestListener } from "@hono/node-server";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { problemResponse, Refusal } from "./problem.ts";
import { answerUpgrade, WebSocketAwareMessage } from "./upgrade.ts";

export interface ListenOptions {
  /** The default is 127.0.0.1. */
  host?: string;
  port: number;
  fetch(request: Request): Response | Promise<Response>;
}

export type Listening = { url: string; port: number; server: Server };

/** This is longer than a load balancer keeps an idle connection, so that it never uses one as it closes. */
const keepAliveTimeout = 75_000;
/** The most time that a request may take to arrive. A response may take any. */
const requestTimeout = 120_000;

export async function listen({
  host = "127.0.0.1",
  port,
  fetch,
}: ListenOptions): Promise<Listening> {
  const errorHandler = (): Response =>
    problemResponse(new Refusal("bad_usage", "The request's Host or address is not valid."));
  const server = createServer(
    { keepAliveTimeout, requestTimeout, IncomingMessage: WebSocketAwareMessage },
    getRequestListener(fetch, { errorHandler }),
  );
  server.on("upgrade", (incoming, socket, head) =>
    answerUpgrade({ incoming, socket, head }, fetch),
  );
  await once(server.listen({ port, host, backlog: 4096 }), "listening").catch((error) => {
    throw new LogosError("bad_usage", `Cannot listen on port ${port}: ${messageOf(error)}.`);
  });
  const bound = (server.address() as AddressInfo).port;
  return { url: `http://${isIPv6(host) ? `[${host}]` : host}:${bound}`, port: bound, server };
}
