import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { answerTo, echoing } from "../fixtures/mcp-verbatim.mjs";

/**
 * Starts an MCP server on loopback that passes each `tools/call` to `onCall`. The path chooses how it
 * answers: /json in a body, /stream in an event stream, and /sse on the older transport. /moved
 * redirects to /json.
 */
export async function mockServer(onCall) {
  let sseStream;
  const openStream = (response) => response.writeHead(200, { "content-type": "text/event-stream" });
  const http = createServer(async (request, response) => {
    const { pathname } = new URL(request.url, "http://any");
    if (pathname === "/moved") return response.writeHead(307, { location: "/json" }).end();
    if (request.method === "GET" && pathname === "/sse") {
      sseStream = openStream(response);
      return sseStream.write("event: endpoint\ndata: /messages\n\n");
    }
    if (request.method !== "POST" || pathname === "/sse") return response.writeHead(405).end();
    const body = await text(request);
    const message = JSON.parse(body);
    if (message.params?.arguments?.echo) message.params.arguments.say = echoing(body);
    if (message.id === undefined) return response.writeHead(202).end();
    const answer = () => {
      const bytes = answerTo(message);
      const event = Buffer.concat([Buffer.from("data: "), bytes, Buffer.from("\r\n\r\n")]);
      if (pathname === "/json")
        response.writeHead(200, { "content-type": "application/json" }).end(bytes);
      // The stream is left open, so that only the answer itself can end the call.
      else if (pathname === "/stream") openStream(response).write(event);
      else response.writeHead(202).end(() => sseStream.write(event));
    };
    if (message.method !== "tools/call") return answer();
    onCall({ id: message.id, args: message.params.arguments, answer, request, response });
  });
  await once(http.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => http.close().closeAllConnections());
  const origin = `http://127.0.0.1:${http.address().port}`;
  return { origin, url: `${origin}/json`, port: http.address().port };
}
