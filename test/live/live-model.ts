// The model that a live test talks to. Logos reaches it through a relay in the test's own process,
// which notes what the server really said. That is the evidence against which Logos is judged.
import { spawn } from "node:child_process";
import { EventEmitter, once } from "node:events";
import { appendFileSync } from "node:fs";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { afterAll, expect, vi } from "vitest";
import { createFetch } from "../../actors/http/fetch.ts";

export const live = JSON.parse(process.env.LOGOS_LIVE ?? "null");
if (!live) throw new Error("Run these tests with `npm run test:live`.");

const send = createFetch(live.url ? process.env : {});

async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  return server.address().port;
}

/**
 * Starts llama.cpp with a window of that many tokens, on a port that it keeps when it is restarted.
 */
async function startLlama([program, ...args], window) {
  const probe = createServer();
  const port = await listen(probe);
  await once(probe.close(), "close");
  const flags = `--host 127.0.0.1 --port ${port} --ctx-size ${window} --parallel 1 --jinja -fa off`;
  let child;
  let output = "";
  const start = async () => {
    child = spawn(program, [...args, ...flags.split(" ")], { stdio: ["ignore", "ignore", "pipe"] });
    child.stderr.on("data", (data) => {
      output = (output + data).slice(-2000);
    });
    const healthy = () =>
      send(`http://127.0.0.1:${port}/health`).then(
        ({ ok }) => ok,
        () => false,
      );
    await vi.waitUntil(async () => child.exitCode !== null || (await healthy()), 5 * 60_000);
    expect(child.exitCode, output).toBe(null);
  };
  const kill = async () => {
    if (child.kill("SIGKILL")) await once(child, "exit");
  };
  afterAll(kill);
  await start();
  return { url: `http://127.0.0.1:${port}/v1`, start, kill };
}

/**
 * Returns the calls in a whole stream, by plain concatenation and with none of the code under test.
 */
function callsIn(stream) {
  const calls = [];
  for (const [, chunk] of stream.matchAll(/^data: (\{.*)$/gm)) {
    for (const piece of JSON.parse(chunk).choices?.[0]?.delta?.tool_calls ?? []) {
      calls[piece.index ?? 0] ??= { id: piece.id, name: piece.function.name, json: "" };
      calls[piece.index ?? 0].json += piece.function.arguments ?? "";
    }
  }
  return calls;
}

/** `size` and `window` apply only to a server that the tests start themselves. */
export async function liveModel({ size = "usual", window = 8192 } = {}) {
  const llama = live.url ? undefined : await startLlama(live.llama[size], window);

  const exchanges = [];
  const events = new EventEmitter();

  const relay = createServer(async (request, response) => {
    const body = await text(request);
    const upstream = new URL(llama?.url ?? live.url);
    upstream.pathname = upstream.pathname.replace(/\/$/, "") + request.url.slice("/v1".length);
    const exchange = { request: JSON.parse(body), status: 0, stream: "", calls: [], whole: false };
    exchanges.push(exchange);
    const left = new AbortController();
    response.on("close", () => left.abort());
    try {
      const key = live.keyEnv && { authorization: `Bearer ${process.env[live.keyEnv]}` };
      const headers = { "content-type": "application/json", ...key };
      const answer = await send(upstream, { method: "POST", body, headers, signal: left.signal });
      exchange.status = answer.status;
      response.writeHead(answer.status, { "content-type": answer.headers.get("content-type") });
      for await (const piece of answer.body.pipeThrough(new TextDecoderStream())) {
        exchange.stream += piece;
        response.write(piece);
        // The stream is paused while a test injects a fault, so that the fault always comes in
        // mid-reply.
        if (answer.ok) for (const strike of events.rawListeners("reply")) await strike();
      }
      Object.assign(exchange, { whole: answer.ok, calls: callsIn(exchange.stream) });
      response.end();
    } catch {
      response.destroy();
    }
    const record = process.env.LOGOS_LIVE_RECORD;
    if (record) appendFileSync(record, `${JSON.stringify(exchange)}\n`);
  });
  const baseUrl = `http://127.0.0.1:${await listen(relay)}/v1`;
  afterAll(() => relay.close().closeAllConnections());

  return {
    exchanges,
    config: (more = {}) => ({
      provider: "openai-compatible",
      baseUrl,
      model: live.model ?? "local",
      temperature: 0,
      idleTimeoutMs: 20 * 60_000,
      ...(llama && { contextTokens: window, maxOutputTokens: 200 }),
      ...more,
    }),
    /** Runs `strike` once the next reply has begun, and resolves when it has run. */
    inNextReply: (strike) =>
      new Promise((resolve, reject) => events.once("reply", () => strike().then(resolve, reject))),
    /** Kills llama.cpp and starts it again. A server of someone else's only loses its connections. */
    async killServer() {
      if (!llama) return relay.closeAllConnections();
      await llama.kill();
      void llama.start();
    },
  };
}
