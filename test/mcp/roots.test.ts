import { once } from "node:events";
import { createServer } from "node:http";
import { pathToFileURL } from "node:url";
import { NodeStreamableHTTPServerTransport, toNodeHandler } from "@modelcontextprotocol/node";
import { createMcpHandler, inputRequired, McpServer } from "@modelcontextprotocol/server";
import { expect, onTestFinished, test } from "vitest";
import { readConfig } from "../../runtime/config/file.ts";
import { official, textOf } from "../support/mcp.ts";
import { failure, project } from "../support/project.ts";

/** Starts a server whose tool `where` asks for the client's roots, and returns them. */
async function startRemote({ modern }) {
  const make = () => {
    const mcp = new McpServer({ name: "remote", version: "1" });
    // For a client of 2025, the SDK turns this result into a request of the server's own.
    mcp.registerTool("where", {}, ({ mcpReq: { inputResponses } }) =>
      inputResponses
        ? { content: [{ type: "text", text: JSON.stringify(inputResponses.all.roots) }] }
        : inputRequired({ inputRequests: { all: inputRequired.listRoots() } }),
    );
    return mcp;
  };
  const session = new NodeStreamableHTTPServerTransport({ sessionIdGenerator: () => "only" });
  await make().connect(session);
  const http = createServer(
    modern
      ? toNodeHandler(createMcpHandler(make, { legacy: "reject" }))
      : (request, response) => session.handleRequest(request, response),
  );
  await once(http.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => http.close().closeAllConnections());
  return `http://127.0.0.1:${http.address().port}/mcp`;
}

test("roots are offered in each protocol, and only to a server that has them", async () => {
  const roots = ["my notes", "file:///srv/far"];
  const mcpServers = {
    plain: official("filesystem", "own"),
    rooted: { ...official("filesystem", "own"), roots: ["my notes"] },
    missing: { ...official("filesystem", "own"), roots: ["nowhere"] },
    older: { url: await startRemote({ modern: false }), roots },
    newer: { url: await startRemote({ modern: true }), roots },
  };
  const app = project({ mcpServers }, { "own/a": "own", "my notes/b": "noted" });
  const logos = await app.start();
  const read = (name, file) => logos.call(`${name}__read_text_file`, { path: app.path(file) });
  // The server asks for its roots after the handshake, and takes calls meanwhile.
  await expect.poll(() => read("rooted", "my notes/b").then(textOf)).toBe("noted");
  expect((await failure(read("rooted", "own/a"))).message).toContain("Access denied");
  expect(textOf(await read("plain", "own/a"))).toBe("own");
  expect((await failure(read("plain", "my notes/b"))).message).toContain("Access denied");
  expect((await app.row("missing")).failure).toMatch(/root .*nowhere is not a folder/);
  for (const name of ["older", "newer"]) {
    expect(JSON.parse(textOf(await logos.call(`${name}__where`)))).toEqual([
      { uri: pathToFileURL(app.path("my notes")).href, name: "my notes" },
      { uri: "file:///srv/far", name: "far" },
    ]);
  }
});

test("another program's keys that look like these are still ignored", () => {
  const s = { command: "x", root: ".", hosts: [], signal: "SIGINT", roots: ["a"] };
  const app = project(undefined, { ".mcp.json": JSON.stringify({ mcpServers: { s } }) });
  expect(readConfig(app.path(".mcp.json")).plugins.s.launch.roots).toEqual(["a"]);
});
