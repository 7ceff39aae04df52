import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";

/** Starts a model provider on loopback. Set its answers with `replyWith` or `replyBy`. */
export async function startModelServer() {
  const requests = [];
  const replies = [];
  let rule;
  const server = createServer(async (request, response) => {
    const { url, headers } = request;
    const body = await json(request);
    requests.push({ url, headers, body, at: performance.now(), response });
    const reply = replies.shift() ?? rule?.(body);
    (reply ?? refusal(400, "The test has no reply for this request."))(response);
  });
  // The client may share this process. After a long synchronous test, the server's timer would close
  // an idle connection in the same moment as the client sends its next request on it.
  server.keepAliveTimeout = 0;
  await once(server.listen(0, "127.0.0.1"), "listening");
  const baseUrl = `http://127.0.0.1:${server.address().port}/v1`;
  return {
    requests,
    model: (provider = "openai-compatible", more = {}) => ({
      provider,
      baseUrl,
      model: provider === "anthropic" ? "claude-haiku-4-5" : "test-model",
      apiKeyEnv: "TEST_MODEL_KEY",
      ...more,
    }),
    /** Forgets the requests so far, and sets what the next ones get. */
    replyWith(...next) {
      requests.length = 0;
      replies.splice(0, replies.length, ...next);
      rule = undefined;
    },
    /** Like `replyWith`, but `choose` is passed each request's body and returns the reply. */
    replyBy(choose) {
      this.replyWith();
      rule = choose;
    },
    close() {
      server.close();
      server.closeAllConnections();
    },
  };
}

export const apiKey = "sk-test-4f9a1c7e";
process.env.TEST_MODEL_KEY = apiKey;

export function sse(...events) {
  const framed = (event) =>
    `${event.type ? `event: ${event.type}\n` : ""}data: ${JSON.stringify(event)}\n\n`;
  return events.map(framed).join("");
}

/** Returns a reply that sends `body` and leaves the stream open. */
export function openStream(body) {
  return (response) => {
    response.writeHead(200, { "content-type": "text/event-stream" });
    response.write(body);
  };
}

export function wholeStream(body) {
  return (response) => {
    openStream(body)(response);
    response.end();
  };
}

export function refusal(status, message, headers = {}) {
  return (response) => {
    response.writeHead(status, { "content-type": "application/json", ...headers });
    response.end(JSON.stringify({ type: "error", error: { type: "api_error", message } }));
  };
}

export const delta = (delta) => ({ choices: [{ index: 0, delta }] });
export const finish = (reason, usage) =>
  `${sse({ choices: [{ index: 0, delta: {}, finish_reason: reason }], usage })}data: [DONE]\n\n`;
export const callDelta = (index, id, name, json) =>
  delta({ tool_calls: [{ index, id, type: "function", function: { name, arguments: json } }] });
export const callReply = (name, json = "{}") =>
  wholeStream(sse(callDelta(0, "c1", name, json)) + finish("tool_calls"));

/** Returns an error reply whose body has a provider's own shape. */
export function errorReply(status, body, headers = {}) {
  return (response) =>
    response
      .writeHead(status, { "content-type": "application/json", ...headers })
      .end(JSON.stringify(body));
}

export function textReply(text, provider = "openai-compatible", stop_reason = "end_turn") {
  if (provider !== "anthropic") return wholeStream(sse(delta({ content: text })) + finish("stop"));
  return wholeStream(
    sse(
      { type: "message_start", message: { id: "m", usage: { input_tokens: 1, output_tokens: 0 } } },
      { type: "content_block_start", index: 0, content_block: { type: "text", text: "" } },
      { type: "content_block_delta", index: 0, delta: { type: "text_delta", text } },
      { type: "content_block_stop", index: 0 },
      { type: "message_delta", delta: { stop_reason }, usage: { output_tokens: 1 } },
      { type: "message_stop" },
    ),
  );
}
