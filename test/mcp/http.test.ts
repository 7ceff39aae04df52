import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { NodeStreamableHTTPServerTransport, toNodeHandler } from "@modelcontextprotocol/node";
import { createMcpHandler, fromJsonSchema, McpServer } from "@modelcontextprotocol/server";
import { expect, onTestFinished, test } from "vitest";
import { listTools } from "../../actors/mcp/listing.ts";
import { textOf } from "../support/mcp.ts";
import { failure, project } from "../support/project.ts";

/**
 * Starts a server on the official SDK. The server has sessions, unless it speaks only the protocol
 * of 2026.
 */
async function startRemote({ modern = false } = {}) {
  const sessions = new Map();
  const state = {
    runs: [],
    methods: [],
    streams: [],
    tools: ["mail", "look"],
    hold: false,
    sessions,
  };
  const make = () => {
    const mcp = new McpServer({ name: "remote", version: "1" });
    for (const name of state.tools) {
      mcp.registerTool(name, { annotations: { readOnlyHint: name === "look" } }, async () => {
        state.runs.push(name);
        if (state.hold) await new Promise(() => {});
        return { content: [{ type: "text", text: `${name} done` }] };
      });
    }
    const properties = { region: { type: "string", "x-mcp-header": "Region" } };
    const inputSchema = fromJsonSchema({ type: "object", properties });
    mcp.registerTool("route", { inputSchema }, ({ region }) => ({
      content: [{ type: "text", text: region }],
    }));
    return mcp;
  };
  const handler = createMcpHandler(make, { legacy: "reject" });
  const http = createServer(async (request, response) => {
    const { authorization, "mcp-session-id": id } = request.headers;
    state.methods.push(request.headers["mcp-method"]);
    if (authorization !== "Bearer hunter2")
      return response.writeHead(401).end(`Not ${authorization}`);
    if (state.garbles && request.headers["mcp-method"] === "tools/call") {
      const { id, params } = await json(request);
      state.runs.push(params.name);
      const result = { resultType: "complete", content: [{ type: "hologram" }] };
      response.writeHead(200, { "content-type": "application/json" });
      return response.end(JSON.stringify({ jsonrpc: "2.0", id, result }));
    }
    if (modern) return toNodeHandler(handler)(request, response);
    if (id && !sessions.has(id)) return response.writeHead(404).end();
    if (request.method === "GET") state.streams.push(id);
    const body = request.method === "POST" ? await json(request) : undefined;
    if (state.misanswers && body?.method === "tools/call") {
      state.runs.push(body.params.name);
      return response.writeHead(404).end();
    }
    const transport =
      sessions.get(id) ??
      new NodeStreamableHTTPServerTransport({
        sessionIdGenerator: randomUUID,
        onsessioninitialized: (made) => void sessions.set(made, transport),
      });
    if (!id) await make().connect(transport);
    await transport.handleRequest(request, response, body);
  });
  const listen = (port) => once(http.listen(port, "127.0.0.1"), "listening");
  await listen(0);
  const { port } = http.address();
  const stop = () => {
    sessions.clear();
    http.close().closeAllConnections();
  };
  onTestFinished(stop);
  const entry = {
    url: `http://127.0.0.1:${port}/mcp`,
    headers: { Authorization: "Bearer ${SECRET}" },
  };
  return Object.assign(state, { entry, stop, start: () => listen(port), notify: handler.notify });
}

test("an HTTP server that restarts is joined again, and no outward call is sent twice", async () => {
  const remote = await startRemote();
  const wrong = { ...remote.entry, headers: { Authorization: "Bearer guess" } };
  const app = project({ mcpServers: { far: remote.entry, wrong } }, { ".env": "SECRET=hunter2" });
  const logos = await app.start();
  const { failure: refusal } = await app.row("wrong");
  expect([refusal.includes("answered 401"), refusal.includes("guess")]).toEqual([true, false]);
  expect(textOf(await logos.call("far__mail"))).toBe("mail done");

  remote.sessions.clear();
  remote.tools.push("added");
  expect(textOf(await logos.call("far__mail"))).toBe("mail done");
  await expect.poll(() => logos.call("far__added").then(textOf, () => "")).toBe("added done");

  remote.hold = true;
  remote.runs.length = 0;
  const [mailing, looking] = [failure(logos.call("far__mail")), logos.call("far__look")];
  await expect.poll(() => remote.runs).toHaveLength(2);
  remote.hold = false;
  remote.stop();
  expect((await mailing).code).toBe("outcome_unknown");
  const waiting = logos.call("far__added");
  await remote.start();
  expect((await Promise.all([looking, waiting])).map(textOf)).toEqual(["look done", "added done"]);
  expect(remote.runs.toSorted()).toEqual(["added", "look", "look", "mail"]);
  expect((await app.row("far")).restarts).toBe(0);

  // A 404 usually means that the session had gone, but does not prove that the call did not run.
  Object.assign(remote, { misanswers: true, runs: [] });
  expect((await failure(logos.call("far__mail"))).code).toBe("outcome_unknown");
  expect(remote.runs).toHaveLength(1);

  // Nothing calls the server here: the loss of its stream of changes is enough.
  remote.misanswers = false;
  await logos.call("far__look");
  await expect.poll(() => remote.streams).toContain([...remote.sessions.keys()].at(-1));
  remote.stop();
  remote.tools.push("unasked");
  await remote.start();
  await expect.poll(async () => (await app.row("far")).provides).toContain("far__unasked");
});

test("a server that speaks only the newer protocol works, and its changes are heard", async () => {
  const remote = await startRemote({ modern: true });
  const app = project({ mcpServers: { far: remote.entry } }, { ".env": "SECRET=hunter2" });
  const logos = await app.start();
  expect(textOf(await logos.call("far__mail"))).toBe("mail done");
  remote.tools.push("added");
  remote.notify.toolsChanged();
  await expect.poll(() => logos.call("far__added").then(textOf, () => "")).toBe("added done");
  // The server refuses a call unless its marked arguments are also in the headers.
  expect(textOf(await logos.call("far__route", { region: "Zürich" }))).toBe("Zürich");

  remote.stop();
  remote.methods.length = 0;
  remote.tools.push("later");
  await remote.start();
  await expect.poll(() => remote.methods).toContain("subscriptions/listen");
  await expect.poll(() => logos.call("far__later").then(textOf, () => "")).toBe("later done");

  // An answer that cannot be used is still an answer, so the call is not sent again.
  Object.assign(remote, { garbles: true, runs: [] });
  for (const name of ["far__look", "far__mail"])
    expect((await failure(logos.call(name))).code).toBe("tool_failed");
  expect(remote.runs).toEqual(["look", "mail"]);
});

test.for([
  [true, ["s__a", "s__b"]],
  [false, ["s__a"]],
])("an empty cursor leads on only in the newer protocol (%s)", async ([modern, names]) => {
  const request = async (_, { cursor }) =>
    cursor === "" ? { tools: [{ name: "b" }] } : { tools: [{ name: "a" }], nextCursor: "" };
  const { listed } = await listTools("s", { tools: {} }, { capabilities: {}, modern, request });
  expect(listed.map(({ capability }) => capability.name)).toEqual(names);
});
