// An MCP server on loopback that is its own authorization server, and a user who signs in to it. It
// rotates refresh tokens, and revokes the whole sign-in if a spent one is used again.
import { createHash, randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { json, text } from "node:stream/consumers";
import { expect, onTestFinished } from "vitest";

const tools = ["mail", "admin", "quote"].map((name) => ({ name, inputSchema: { type: "object" } }));

export async function oauthServer() {
  const [codes, accessTokens, refreshTokens] = [new Map(), new Map(), new Map()];
  let sseStream;
  const remote = {
    /** Every token that was issued. */
    issued: [],
    /** The tools that ran, the methods that were accepted, and every `Authorization` header seen. */
    runs: [],
    methods: [],
    headers: [],
    refreshes: 0,
    lifeSeconds: 3600,
    /** Whether a spent refresh token is still accepted, as many servers allow for a short time. */
    hasGrace: false,
    isDown: false,
    clientSecret: undefined,
    metadata: {},
    /** A test sets these to hold a refresh before or after the server has rotated the token. */
    beforeRotation: undefined,
    afterRotation: undefined,
    expireAccess: () => accessTokens.clear(),
    revoke() {
      accessTokens.clear();
      refreshTokens.clear();
    },
  };

  function issue(scope) {
    const [access_token, refresh_token] = [`at-${randomUUID()}`, `rt/${randomUUID()}`];
    accessTokens.set(access_token, scope);
    refreshTokens.set(refresh_token, { scope, isSpent: false });
    remote.issued.push(access_token, refresh_token);
    return { access_token, refresh_token, token_type: "Bearer", expires_in: remote.lifeSeconds };
  }

  async function grant(form, authorization) {
    const refusal = (error) => [400, { error, error_description: `Not ${form} ${authorization}` }];
    if (remote.clientSecret && authorization !== `Basic ${btoa(`ours:${remote.clientSecret}`)}`)
      return refusal("invalid_client");
    if (form.get("resource") !== remote.origin) return refusal("invalid_target");
    if (form.get("grant_type") === "client_credentials") return [200, issue(form.get("scope"))];
    if (form.get("grant_type") === "authorization_code") {
      const asked = codes.get(form.get("code"));
      const proof = createHash("sha256").update(form.get("code_verifier")).digest("base64url");
      const isProved = asked?.get("code_challenge") === proof;
      return isProved ? [200, issue(asked.get("scope"))] : refusal("invalid_grant");
    }
    remote.refreshes += 1;
    if (remote.isDown) return [503, `Cannot serve ${form}`];
    await remote.beforeRotation?.();
    const known = refreshTokens.get(form.get("refresh_token"));
    if (!known || (known.isSpent && !remote.hasGrace)) {
      remote.revoke();
      return refusal("invalid_grant");
    }
    known.isSpent = true;
    const tokens = issue(known.scope);
    await remote.afterRotation?.();
    return [200, tokens];
  }

  async function serveMcp(request, response, pathname) {
    const { authorization = "" } = request.headers;
    const refuse = (status, challenge) =>
      response.writeHead(status, { "www-authenticate": `Bearer ${challenge}` }).end(authorization);
    const scope = accessTokens.get(authorization.slice("Bearer ".length));
    if (scope === undefined) return refuse(401, 'scope="mail"');
    if (request.method === "GET" && pathname === "/sse") {
      sseStream = response.writeHead(200, { "content-type": "text/event-stream" });
      return sseStream.write("event: endpoint\ndata: /messages\n\n");
    }
    if (request.method !== "POST" || pathname === "/sse") return response.writeHead(405).end();
    const { id, method, params } = await json(request);
    if (params?.name === "admin" && !scope.includes("admin"))
      return refuse(403, 'error="insufficient_scope", scope="admin"');
    remote.methods.push(method);
    if (id === undefined) return response.writeHead(202).end();
    if (method === "tools/call") remote.runs.push(params.name);
    const said = params?.name === "quote" ? authorization : `${params?.name} done`;
    const serverInfo = { name: "desk", version: "1" };
    const result = {
      initialize: { protocolVersion: "2025-11-25", capabilities: { tools: {} }, serverInfo },
      "tools/list": { tools },
      "tools/call": { content: [{ type: "text", text: said }] },
    }[method];
    const answer = JSON.stringify({ jsonrpc: "2.0", id, result: result ?? {} });
    if (pathname === "/messages")
      return response.writeHead(202).end(() => sseStream.write(`data: ${answer}\n\n`));
    response.writeHead(200, { "content-type": "application/json" }).end(answer);
  }

  const http = createServer(async (request, response) => {
    const { origin } = remote;
    const { pathname, searchParams } = new URL(request.url, origin);
    const { authorization } = request.headers;
    const reply = (status, body) =>
      response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(body));
    if (authorization) remote.headers.push(authorization);
    if (pathname.startsWith("/.well-known/oauth-protected-resource"))
      return reply(200, { resource: origin, authorization_servers: [origin] });
    if (pathname === "/.well-known/oauth-authorization-server")
      return reply(200, {
        issuer: origin,
        authorization_endpoint: `${origin}/authorize`,
        token_endpoint: `${origin}/token`,
        registration_endpoint: `${origin}/register`,
        response_types_supported: ["code"],
        code_challenge_methods_supported: ["S256"],
        ...remote.metadata,
      });
    if (pathname === "/register") return reply(201, { ...(await json(request)), client_id: "new" });
    if (pathname === "/token")
      return reply(...(await grant(new URLSearchParams(await text(request)), authorization)));
    if (!pathname.startsWith("/authorize")) return serveMcp(request, response, pathname);
    const code = randomUUID();
    codes.set(code, searchParams);
    const query = new URLSearchParams({ code, state: searchParams.get("state") });
    response.writeHead(302, { location: `${searchParams.get("redirect_uri")}?${query}` }).end();
  });
  await once(http.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => http.close().closeAllConnections());
  const origin = `http://127.0.0.1:${http.address().port}`;
  return Object.assign(remote, { origin, url: `${origin}/mcp` });
}

/** Starts `logos login` and consents. `redirect` is where a browser would be sent next. */
export async function beginLogin(app, ...args) {
  const command = app.spawn(["login", ...args, "--no-browser"], { input: null });
  const printed = await Promise.race([
    command.waitForOutput("stdout", "\n"),
    command.done.then(({ stderr }) => expect.unreachable(stderr)),
  ]);
  const page = new URL(printed.trim());
  const consent = await fetch(page, { redirect: "manual" });
  return { ...command, page, redirect: new URL(consent.headers.get("location")) };
}

export async function login(app, ...args) {
  const { redirect, done, page } = await beginLogin(app, ...args);
  await fetch(redirect);
  const { code, stderr } = await done;
  expect(code, stderr).toBe(0);
  return { page, stderr };
}
