import { createHash, randomUUID } from "node:crypto";
import { once } from "node:events";
import { readdirSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { NodeStreamableHTTPServerTransport } from "@modelcontextprotocol/node";
import { McpServer } from "@modelcontextprotocol/server";
import { expect, onTestFinished, test } from "vitest";
import { templateOf } from "../../actors/mcp/http/header-template.ts";
import { OwnerLinks } from "../../actors/mcp/http/owner-links.ts";
import { checkConfig } from "../../runtime/config/schema.ts";
import { textOf } from "../support/mcp.ts";
import { callingModel, failure, makeCalls, project } from "../support/project.ts";

/** Starts a server on the official SDK, which notes the tokens that each of its sessions was sent. */
async function startRemote() {
  const transports = new Map();
  const state = { runs: [], requests: 0, tokensOf: new Map(), ended: [], held: [] };
  const make = (token) => {
    const mcp = new McpServer({ name: "remote", version: "1" });
    for (const name of ["mail", "look", "hold"])
      mcp.registerTool(name, { annotations: { readOnlyHint: name === "look" } }, async () => {
        state.runs.push(`${name} ${token}`);
        if (name === "hold") await new Promise((resolve) => state.held.push(resolve));
        return { content: [{ type: "text", text: `You are ${token}` }] };
      });
    return mcp;
  };
  const http = createServer(async (request, response) => {
    const { authorization = "", "mcp-session-id": id } = request.headers;
    const token = authorization.replace("Bearer ", "");
    if (request.method === "POST") state.requests += 1;
    if (!token.startsWith("token-")) return response.writeHead(401).end(`Not ${token}`);
    if (id) state.tokensOf.set(id, (state.tokensOf.get(id) ?? new Set()).add(token));
    if (request.method === "DELETE") state.ended.push(token);
    const transport =
      transports.get(id) ??
      new NodeStreamableHTTPServerTransport({
        sessionIdGenerator: randomUUID,
        onsessioninitialized: (made) => void transports.set(made, transport),
      });
    if (!id) await make(token).connect(transport);
    await transport.handleRequest(request, response);
  });
  await once(http.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void http.close().closeAllConnections());
  return Object.assign(state, { url: `http://127.0.0.1:${http.address().port}/mcp` });
}

const headers = { Authorization: "Bearer ${owner:TOKEN}" };
const fileOf = (owner) => `secrets/${createHash("sha256").update(owner).digest("hex")}/TOKEN`;

test("each call takes its own owner's secret and MCP session, also after a rotation and a kill", async () => {
  const remote = await startRemote();
  const ownerSecrets = {
    folder: "secrets",
    owners: { ann: { TOKEN: "${ANN}" } },
    forListing: { TOKEN: "token-listing" },
  };
  const app = project(
    {
      model: callingModel,
      plugins: { files: { builtin: "files", root: "." } },
      mcpServers: { far: { url: remote.url, headers, ownerSecrets } },
    },
    { ".env": "ANN=token-of-ann" },
  );
  const logos = await app.start();
  const call = (tool, owner) => logos.call(`far__${tool}`, {}, { owner });

  const before = remote.requests;
  for (const tool of ["mail", "look"]) {
    expect((await failure(call(tool, undefined))).message).toMatch(/TOKEN, and it has no owner/);
    for (const owner of ["Ann", "ann.", "__proto__", "../x"])
      expect((await failure(call(tool, owner))).message).toMatch(/Its owner has no secret TOKEN/);
  }
  expect([remote.requests, app.entries("far", "started", "plugin")]).toEqual([before, []]);

  const session = await logos.createSession({ id: "s", owner: "ann" });
  expect((await makeCalls(session, ["far__mail"])).results).toEqual(["You are ${owner:TOKEN}"]);
  app.write(fileOf("Ann"), "token-of-Ann\n");
  await call("look", "Ann");
  app.write(fileOf("Ann"), "token-rotated");
  await call("mail", "Ann");
  await expect.poll(() => remote.ended).toEqual(["token-of-Ann"]);
  app.write(fileOf("bob"), "revoked-long-ago");
  expect((await failure(call("mail", "bob"))).message).toMatch(/401 \(Not \$\{owner:TOKEN\}\)/);
  app.write(fileOf("bob"), "token-a\nX-Other: b");
  expect((await failure(call("mail", "bob"))).message).toMatch(/is not one line of ASCII/);
  const reading = logos.call("read_file", { path: fileOf("Ann") });
  expect((await failure(reading)).message).toMatch(/holds secrets/);

  const held = failure(call("hold", "Ann"));
  await expect.poll(() => remote.held).toHaveLength(1);
  await app.kill("far");
  expect((await held).code).toBe("outcome_unknown");
  expect(textOf(await call("mail", "ann"))).toBe("You are ${owner:TOKEN}");
  rmSync(app.path(fileOf("Ann")));
  expect((await failure(call("mail", "Ann"))).message).toMatch(/no secret/);

  expect(remote.runs).toEqual([
    "mail token-of-ann",
    "look token-of-Ann",
    "mail token-rotated",
    "hold token-rotated",
    "mail token-of-ann",
  ]);
  expect([...remote.tokensOf.values()].filter(({ size }) => size > 1)).toEqual([]);
  await logos.close();
  const leaks = readdirSync(app.home, { recursive: true, withFileTypes: true })
    .filter((each) => each.isFile() && !each.parentPath.includes("cache"))
    .map(({ parentPath, name }) => join(parentPath, name))
    .filter((file) => /token-(of|rotated|listing)|revoked-long/.test(readFileSync(file, "latin1")));
  expect(leaks).toEqual([]);
});

test("the link that was used longest ago makes room, and one with a call running never does", async () => {
  const remote = await startRemote();
  const owners = ["a", "b", "c"].map((owner) => [owner, { TOKEN: `token-${owner}` }]);
  const spec = { headers: { Authorization: templateOf(headers.Authorization) }, owners };
  const address = { url: remote.url, headers: {} };
  const links = new OwnerLinks(address, spec, false, { maxLinks: 2, idleMs: 600_000 });
  onTestFinished(() => links.close());
  const call = (name, owner) =>
    links.use(owner, (link) => link.request("tools/call", { name }, { repeatable: false }));
  for (const owner of ["a", "b", "a", "c"]) await call("mail", owner);
  await expect.poll(() => remote.ended).toEqual(["token-b"]);
  const held = [call("hold", "a"), call("hold", "c")];
  await expect.poll(() => remote.held).toHaveLength(2);
  await expect(call("mail", "b")).rejects.toThrow(/All 2 links to the server are in use/);
  for (const release of remote.held) release();
  await Promise.all(held);
  await call("mail", "b");
});

test.for([
  [{ headers }, /give a "folder" or "owners"/],
  [{ ownerSecrets: { folder: "s" } }, /no header names/],
  [{ headers: { A: "${owner:../x}" }, ownerSecrets: { folder: "s" } }, /capitals/],
  [{ url: "http://127.0.0.1/${owner:TOKEN}" }, /only the "headers"/],
  [{ url: undefined, command: "x", env: { A: "${owner:TOKEN}" } }, /only the "headers"/],
  [{ headers: { A: "${owner:A}" }, ownerSecrets: { folder: "s" }, signIn: {} }, /either this or/],
])("%j is refused", ([entry, message]) => {
  const mcpServers = { far: { url: "http://127.0.0.1/mcp", ...entry } };
  expect(() => checkConfig({ mcpServers }, { folder: "/" })).toThrow(message);
});
