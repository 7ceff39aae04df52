// node server.mjs [PORT]     Open the address that it prints, and kill it in the middle of a turn.
// When it is started again, the turn goes on, and the page catches up with no gap or repeat.
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { fileURLToPath } from "node:url";
import { LogosError, start } from "logos-harness";

/** @import { IncomingMessage, ServerResponse } from "node:http" */
/** @import { AddressInfo } from "node:net" */
/** @import { Session } from "logos-harness" */

const maxPromptBytes = 64 * 1024;
const page = readFileSync(new URL("index.html", import.meta.url));
const logos = await start(fileURLToPath(new URL("logos.json", import.meta.url)));

/**
 * Server-sent events, each with its position as its id. A browser that reconnects sends the last.
 * @type {(session: Session, request: IncomingMessage, response: ServerResponse) => Promise<void>}
 */
async function stream(session, request, response) {
  const left = new AbortController();
  const { signal } = left;
  response.once("close", () => left.abort());
  const events = session.events({ after: Number(request.headers["last-event-id"] ?? 0), signal });
  response.writeHead(200, { "content-type": "text/event-stream" }).write("retry: 500\n\n");
  for await (const event of events) {
    const sent = response.write(`id: ${event.seq}\ndata: ${JSON.stringify(event)}\n\n`);
    if (!sent) await once(response, "drain", { signal });
  }
}

/** @type {(request: IncomingMessage, response: ServerResponse) => Promise<unknown>} */
async function serve(request, response) {
  const { method, url = "", headers } = request;
  // Otherwise any page that the browser has open could talk to the agent.
  if (`http://${headers.host}` !== origin || (headers.origin ?? origin) !== origin)
    return response.writeHead(403).end(`Open it as ${origin}`);
  if (url === "/") return response.writeHead(200, { "content-type": "text/html" }).end(page);
  const [, id] = /^\/sessions\/([^/]+)$/.exec(url) ?? [];
  if (!id) return response.writeHead(404).end();
  if (method === "GET") return stream(logos.session(id), request, response);
  if (!(Number(headers["content-length"]) <= maxPromptBytes)) return response.writeHead(413).end();
  const result = await logos.session(id).prompt(await text(request));
  return response
    .writeHead(200, { "content-type": "application/json" })
    .end(JSON.stringify(result));
}

const server = createServer((request, response) =>
  serve(request, response).catch((error) => {
    if (response.headersSent) return response.end();
    const status = error instanceof LogosError && error.code === "bad_usage" ? 400 : 500;
    return response.writeHead(status, { "content-type": "text/plain" }).end(error.message);
  }),
);
await once(server.listen(Number(process.argv[2] ?? 8787), "127.0.0.1"), "listening");
const origin = `http://127.0.0.1:${/** @type {AddressInfo} */ (server.address()).port}`;
console.log(origin);

for (const signal of ["SIGINT", "SIGTERM"]) {
  process.once(signal, () => {
    server.close().closeAllConnections();
    void logos.close();
  });
}
