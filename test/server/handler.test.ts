// The handler that users mount, with the auth, the origins and the limits that `logos serve` shares.
import { once } from "node:events";
import { createServer } from "node:http";
import express from "express";
import { Hono } from "hono";
import { exportJWK, generateKeyPair, SignJWT, UnsecuredJWT } from "jose";
import { describe, expect, onTestFinished, test } from "vitest";
import { createClient } from "../../runtime/http-client/index.ts";
import { createHandler } from "../../runtime/server/index.ts";
import { failure } from "../support/project.ts";
import { serverEvents } from "./serving.ts";
import { order, sharedShop } from "./shop.ts";

const shop = sharedShop();
const byHeader = (request) =>
  request.headers.get("x-user") && { owner: request.headers.get("x-user") };

async function mounted(options) {
  const given = await shop();
  const log = [];
  const handler = createHandler(given.logos, { log: (line) => log.push(line), ...options });
  const send = (path, { headers = {}, ...init } = {}) =>
    handler.fetch(
      new Request(`http://api.test${path}`, {
        ...init,
        headers: { "x-user": given.name, ...headers },
      }),
    );
  const post = (path, body = {}, headers = {}) =>
    send(path, { method: "POST", body: JSON.stringify(body), headers });
  return { ...given, handler, log, send, post };
}

async function listening(listener) {
  const server = createServer(listener);
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

test("mounts in Express, in Hono, and under a path as in Next.js", async () => {
  const authenticate = async (request) => ({
    owner: request.headers.get("authorization").slice(7),
    metadata: { plan: "pro" },
  });
  const { handler, logos } = await mounted({ authenticate });
  const withPath = createHandler(logos, { authenticate, basePath: "/api", log() {} });
  const hono = new Hono().mount("/api", handler.fetch);
  const through = (fetch) => ({
    url: "http://app.test/api",
    fetch: (url, init) => fetch(new Request(url, init)),
  });
  const places = [
    { url: `${await listening(express().use("/api", handler.listener))}/api` },
    { url: `${await listening(express().use(express.json()).use("/api", handler.listener))}/api` },
    through(async (request) => hono.fetch(request)),
    through(withPath.fetch),
  ];
  for (const place of places) {
    const session = await createClient({ ...place, token: "eve" }).createSession();
    expect((await session.prompt(order([["whoami"]]))).text).toContain(
      '{"owner":"eve","metadata":{"plan":"pro"}}',
    );
    for await (const event of session.events()) if (event.type === "end") break;
  }
});

test("refuses options that would leave it open, or that are mistyped", async () => {
  const { logos } = await shop();
  const jwt = { issuer: "i", audience: "a" };
  const refusals = [
    [undefined, /needs "authenticate" or "auth"/],
    [{ auth: {} }, /needs "authenticate" or "auth"/],
    [{ auth: { keys: { a: "k", b: "k" } } }, /"b" is also another entry's/],
    [{ auth: { keys: { a: { key: "k", roles: ["admin"] } } } }, /there is no role "admin"/],
    [{ auth: { jwt: { ...jwt, secret: "short" } } }, /at least 32 characters/],
    [{ auth: { jwt: { ...jwt, jwksUrl: "http://keys.test/" } } }, /must be an https address/],
    [{ authenticate: byHeader, origins: ["*"] }, /no path and no \*/],
    [{ authenticate: byHeader, limits: { stream: 1 } }, /Did you mean "streams"/],
  ];
  for (const [options, message] of refusals)
    expect(() => createHandler(logos, options)).toThrow(message);
});

test("lets nobody in if authenticate throws or names no owner, and tells only the log why", async () => {
  for (const authenticate of [
    () => Promise.reject(new Error("The database at /var/db/users is down")),
    () => ({ roles: ["operator"] }),
  ]) {
    const { send, log } = await mounted({ authenticate });
    expect(await (await send("/v1/sessions")).json()).toMatchObject({
      status: 500,
      detail: "The server failed.",
    });
    expect(log).toMatchObject([
      { status: 500, error: expect.stringMatching(/^authenticate\(\) failed/) },
    ]);
  }
});

describe("a JWT", () => {
  const [issuer, audience, secret] = ["https://id.test", "shop", "s".repeat(32)];
  const claims = () => ({ iss: issuer, aud: audience, sub: "eve", exp: Date.now() / 1000 + 600 });
  const sign = (changes = {}, key = Buffer.from(secret), alg = "HS256") =>
    new SignJWT({ ...claims(), ...changes }).setProtectedHeader({ alg }).sign(key);
  const bearing = async (token) => ({ headers: { authorization: `Bearer ${await token}` } });

  test("needs its signature, issuer, audience, expiry and owner", async () => {
    const { send } = await mounted({ auth: { jwt: { issuer, audience, secret } } });
    expect((await send("/v1/sessions", await bearing(sign()))).status).toBe(200);
    const wrong = [
      { iss: "other" },
      { aud: "other" },
      { exp: 1 },
      { exp: undefined },
      { sub: undefined },
      { sub: " " },
    ].map((changes) => sign(changes));
    for (const token of [
      ...wrong,
      sign({}, Buffer.from("t".repeat(32))),
      new UnsecuredJWT(claims()).encode(),
    ])
      expect((await send("/v1/sessions", await bearing(token))).status).toBe(401);
    expect((await send("/metrics", await bearing(sign({ roles: ["operator"] })))).status).toBe(403);
  });

  test("is checked against a JWKS, and gives the roles and the metadata that the server names", async () => {
    const [{ publicKey, privateKey }, other] = await Promise.all(
      [1, 2].map(() => generateKeyPair("ES256")),
    );
    const keys = JSON.stringify({ keys: [await exportJWK(publicKey)] });
    let isUp = false;
    const jwksUrl = await listening((_, response) =>
      response.writeHead(isUp ? 200 : 500).end(keys),
    );
    const { send, logos } = await mounted({
      auth: {
        jwt: { issuer, audience, jwksUrl, rolesClaim: "realm.roles", metadataClaims: ["plan"] },
      },
    });
    const good = await bearing(
      sign(
        { realm: { roles: ["monitor", "toString"] }, plan: "pro", admin: true },
        privateKey,
        "ES256",
      ),
    );
    expect((await send("/metrics", good)).status).toBe(503);
    isUp = true;
    expect((await send("/metrics", good)).status).toBe(200);
    const { id } = await (await send("/v1/sessions", { ...good, method: "POST" })).json();
    expect((await logos.session(id).info()).metadata).toEqual({ plan: "pro" });
    for (const token of [sign({}, other.privateKey, "ES256"), sign({}, Buffer.from(keys))])
      expect((await send("/v1/sessions", await bearing(token))).status).toBe(401);
  });

  test("ends a stream when it expires, and the typed client goes on with a new one", async () => {
    const { handler, log } = await mounted({ auth: { jwt: { issuer, audience, secret } } });
    let lifetimes = [];
    // The server allows five seconds for clocks that differ, so the short token has about one left.
    const token = () => sign({ exp: Math.floor(Date.now() / 1000) + (lifetimes.shift() ?? 600) });
    const session = await createClient({
      url: await listening(handler.listener),
      token,
    }).createSession();
    lifetimes = [-3];
    const events = session.events();
    const first = events.next();
    await expect.poll(() => log.some(({ code }) => code === "unauthorized")).toBe(true);
    await session.prompt("Hi");
    expect((await first).value.type).toBe("prompt");
    await events.return();
  });
});

test("answers only its hosts and its origins, and allows CORS only for the list", async () => {
  const { send } = await mounted({
    authenticate: byHeader,
    hosts: ["api.test"],
    origins: ["https://app.test"],
  });
  const ask = async (headers, method = "GET", path = "/v1/sessions") => {
    const response = await send(path, { method, headers });
    return [response.status, response.headers.get("access-control-allow-origin")];
  };
  const preflight = { "access-control-request-method": "POST", "x-user": "" };
  expect(await ask({ host: "evil.test" })).toEqual([403, null]);
  expect(await ask({ host: "10.0.0.7" }, "GET", "/healthz")).toEqual([200, null]);
  expect(await ask({ origin: "https://api.test" })).toEqual([200, null]);
  for (const origin of [
    "https://evil.test",
    "null",
    "https://app.test.evil.test",
    "http://api.test:81",
  ]) {
    expect(await ask({ origin }, "POST")).toEqual([403, null]);
    expect(await ask({ origin, ...preflight }, "OPTIONS")).toEqual([403, null]);
  }
  expect(await ask({ origin: "https://app.test", ...preflight }, "OPTIONS")).toEqual([
    204,
    "https://app.test",
  ]);
  expect(await ask({ origin: "https://app.test", "x-user": "" })).toEqual([
    401,
    "https://app.test",
  ]);
});

describe("each owner's limit", () => {
  const limited = (limits) => mounted({ authenticate: byHeader, limits });
  const refusalOf = async (response) => [
    response.status,
    (await response.json()).code,
    response.headers.get("retry-after"),
  ];

  test("on a body holds with or without a length, and bad JSON is named", async () => {
    const { send } = await limited({ bodyBytes: 100 });
    const endless = new ReadableStream({
      pull: (controller) => controller.enqueue(new Uint8Array(64)),
    });
    const post = (body, headers?) =>
      send("/v1/sessions", { method: "POST", body, headers, duplex: "half" });
    expect(await refusalOf(await post(endless))).toEqual([413, "too_large", null]);
    expect((await post("{}", { "content-length": "101" })).status).toBe(413);
    for (const body of ["{", new Uint8Array([0xff]), '{"id":"a","id":"b"}'])
      expect((await (await post(body)).json()).code).toBe("not_json");
    expect((await (await post('{"agnet":"a"}')).json()).detail).toMatch(/agnet/);
  });

  test("on requests says how long to wait, and spares other owners", async () => {
    const { send } = await limited({ requestsPerMinute: 2 });
    for (const _ of [1, 2]) expect((await send("/v1/models")).status).toBe(200);
    expect(await refusalOf(await send("/v1/models"))).toEqual([
      429,
      "rate_limited",
      expect.stringMatching(/^\d\d$/),
    ]);
    expect((await send("/v1/models", { headers: { "x-user": "other" } })).status).toBe(200);
  });

  test("on streams refuses a prompt before it is recorded, and is freed when a reader leaves", async () => {
    const { send, post } = await limited({ streams: 1 });
    await post("/v1/sessions", { id: "s" });
    const stream = await send("/v1/sessions/s/events");
    expect(await refusalOf(await post("/v1/sessions/s/prompts", { text: "Hi" }))).toEqual([
      429,
      "rate_limited",
      "1",
    ]);
    await stream.body.cancel();
    expect((await (await post("/v1/sessions/s/prompts", { text: "Hi" })).json()).text).toBe(
      "Done: message 1.",
    );
  });

  test("on turns counts those that nobody waits for, and lets a retry through", async () => {
    const { post, world } = await limited({ turns: 1 });
    for (const id of ["a", "b"]) await post("/v1/sessions", { id });
    const held = ["/v1/sessions/a/prompts", { text: order([["send", { hold: true }]]) }];
    for (const _ of [1, 2])
      expect(
        (await post(...held, { prefer: "respond-async", "idempotency-key": "k" })).status,
      ).toBe(202);
    const run = await world.run(1);
    expect((await post("/v1/sessions/b/prompts", { text: "Hi" })).status).toBe(429);
    run.release();
    await post(...held, { "idempotency-key": "k" });
    expect((await post("/v1/sessions/b/prompts", { text: "Hi" })).status).toBe(200);
  });
});

test("reads no further than a slow reader has got", async () => {
  const { logos, name } = await shop();
  const session = await logos.createSession({ owner: name });
  for (const _ of [1, 2, 3]) await session.prompt("Hi");
  let read = 0;
  const counting = async function* (options) {
    for await (const event of session.events(options)) yield ++read && event;
  };
  const watched = { ...logos, openSession: async () => ({ ...session, events: counting }) };
  const handler = createHandler(watched, { authenticate: () => ({ owner: name }), log() {} });
  const reader = (
    await handler.fetch(new Request(`http://api.test/v1/sessions/${session.id}/events`))
  ).body.getReader();
  for (const _ of [1, 2, 3]) await reader.read();
  await session.prompt("Hi");
  expect(read).toBe(2);
  await reader.cancel();
});

test("a drain that runs out of time ends a reply with an error, and leaves its turn running", async () => {
  const { handler, post, world, logos, name } = await mounted({ authenticate: byHeader });
  const message = {
    id: "m",
    role: "user",
    parts: [{ type: "text", text: order([["send", { hold: true }]]) }],
  };
  const reply = await post("/v1/ui/chat", { id: "c", message });
  const chunks = [];
  const reading = (async () => {
    for await (const { data } of serverEvents(reply)) chunks.push(data);
  })();
  const run = await world.run(1);
  await Promise.all([handler.drain({ timeoutMs: 1 }), reading]);
  expect(chunks.slice(-2)).toEqual([
    { type: "error", errorText: expect.stringMatching(/stopping/) },
    "[DONE]",
  ]);
  run.release();
  const session = await logos.openSession(reply.headers.get("x-logos-session"), { owner: name });
  expect((await session.wait({ key: "m" })).text).toBe("Done: message 1. send done");
  expect((await failure(session.wait({ key: "other" }))).message).toMatch(
    /no prompt or event with that key/,
  );
});
