import { once } from "node:events";
import { createServer } from "node:http";
import { connect as dial } from "node:net";
import { onTestFinished } from "vitest";
import { textReply } from "./model-server.ts";

/** Starts a proxy on loopback. It tunnels every connection to `port`, whatever host was asked for. */
export async function startProxy(port, { refuses = false } = {}) {
  const asked = [];
  const proxy = createServer((request, response) => {
    asked.push(`${request.method} ${request.url} ${request.headers["proxy-authorization"]}`);
    textReply("Forwarded.")(response);
  });
  proxy.on("connect", (request, client) => {
    asked.push(`CONNECT ${request.url}`);
    client.on("error", () => {});
    if (refuses) return client.end("HTTP/1.1 403 Forbidden\r\n\r\n");
    const upstream = dial(port, "127.0.0.1").on("error", () => {});
    client.write("HTTP/1.1 200 OK\r\n\r\n");
    client.pipe(upstream).pipe(client);
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => proxy.close().closeAllConnections());
  return { asked, address: `127.0.0.1:${proxy.address().port}` };
}
