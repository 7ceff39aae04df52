import { once } from "node:events";
import { expect, test } from "vitest";
import { ask, modelOnLoopback } from "../support/model-client.ts";
import { delta, finish, openStream, sse, textReply, wholeStream } from "../support/model-server.ts";
import { startProxy } from "../support/proxy.ts";

const { server, connect } = await modelOnLoopback();
const { baseUrl } = server.model();
const { host, port } = new URL(baseUrl);

const noProxies = Object.fromEntries(
  Object.keys(process.env).flatMap((name) => (/_proxy$/i.test(name) ? [[name, ""]] : [])),
);
const through = (env, more) => connect(undefined, more, { ...noProxies, ...env });

test("a proxy is given plain HTTP to forward, with its password, and HTTPS to tunnel", async () => {
  const { asked, address } = await startProxy(port, { refuses: true });
  const env = { http_proxy: `http://ann:secret@${address}`, HTTPS_PROXY: address };
  const plain = await through(env, { baseUrl: "http://model.invalid/v1" });
  expect((await ask(plain)).parts[0].text).toBe("Forwarded.");
  const secure = await through(env, { baseUrl: "https://model.invalid/v1" });
  await expect(ask(secure)).rejects.toThrow(/Cannot reach the model.*Proxy response \(403\)/);
  expect(asked).toEqual([
    `POST http://model.invalid/v1/chat/completions Basic ${btoa("ann:secret")}`,
    "CONNECT model.invalid:443",
  ]);
});

test("a local server is reached directly if NO_PROXY says so, or if the proxy cannot reach it", async () => {
  const { asked, address } = await startProxy(port, { refuses: true });
  server.replyBy(() => textReply("Direct."));
  await ask(await through({ HTTP_PROXY: address, NO_PROXY: "example.com, 127.0.0.1" }));
  expect(asked).toEqual([]);
  const model = await through({ HTTP_PROXY: address });
  await ask(model);
  await ask(model);
  expect([asked, server.requests.length]).toEqual([[`CONNECT ${host}`], 3]);
});

test("a proxy variable that is no address is refused, and not quoted", async () => {
  await expect(through({ HTTPS_PROXY: "ftp://ann:secret@proxy" })).rejects.toThrow(
    /^HTTPS_PROXY must be an address like http:\/\/proxy\.example:3128\.$/,
  );
});

test.for(["openai-compatible", "anthropic"])(
  "a query in the baseUrl of %s is kept",
  async (kind) => {
    server.replyWith(textReply("A", kind));
    await ask(await connect(kind, { baseUrl: `${baseUrl}/?api-version=2024-10-21` }));
    expect(server.requests[0].url).toMatch(
      /^\/v1\/(chat\/completions|messages)\?api-version=2024-10-21$/,
    );
  },
);

test("comments keep a stream alive for longer than idleTimeoutMs", async () => {
  server.replyWith((response) => {
    openStream("")(response);
    let comments = 0;
    const beat = setInterval(() => {
      response.write(": keep-alive\n\n");
      if (++comments < 50) return;
      clearInterval(beat);
      response.end(sse(delta({ content: "Late." })) + finish("stop"));
    }, 50);
  });
  const { parts } = await ask(await connect(undefined, { idleTimeoutMs: 1500 }));
  expect(parts).toMatchObject([{ text: "Late." }]);
});

test.for([
  ["one line of a stream", 200, "text/event-stream"],
  ["one line of a stream with no type", 200, "application/octet-stream"],
  ["the body of an error", 400, "application/json"],
])("%s that never ends is dropped at the limit", async ([, status, type]) => {
  let sentMiB = 0;
  server.replyWith(async (response) => {
    response.writeHead(status, { "content-type": type }).write('data: {"choices":"');
    const closed = once(response, "close");
    for (const mib = "x".repeat(2 ** 20); sentMiB < 200 && !response.destroyed; sentMiB += 1)
      await Promise.race([closed, new Promise((written) => response.write(mib, written))]);
    response.end();
  });
  await expect(ask(await connect())).rejects.toMatchObject({ code: "too_large" });
  expect(sentMiB).toBeLessThan(64);
});

test("an event that nests too deeply is refused before it is parsed", async () => {
  server.replyWith(
    wholeStream(`data: {"choices":${"[".repeat(100_000)}${"]".repeat(100_000)}}\n\n`),
  );
  await expect(ask(await connect())).rejects.toThrow(/levels of nesting/);
});
