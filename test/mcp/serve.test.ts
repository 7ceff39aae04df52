import { spawn } from "node:child_process";
import { once } from "node:events";
import { request } from "node:http";
import { createInterface } from "node:readline";
import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { expect, onTestFinished, test } from "vitest";
import { expectToPass } from "../support/conformance.ts";
import { long } from "../support/long.ts";
import { server, textOf } from "../support/mcp.ts";
import {
  cli,
  failure,
  fixture,
  kill,
  pluginText,
  project,
  waitForExit,
} from "../support/project.ts";
import { startWorld } from "../support/world.ts";

async function serveHttp(app) {
  const serving = app.spawn(["mcp", "--http", "--json"]);
  const [line] = await once(serving.child.stdout, "data");
  return { ...JSON.parse(line), ...serving };
}

const transports = {
  stdio: async (app) =>
    new StdioClientTransport({
      command: process.execPath,
      args: [cli, "mcp"],
      cwd: app.folder,
      stderr: "ignore",
    }),
  async http(app) {
    const { url, token } = await serveHttp(app);
    const requestInit = { headers: { Authorization: `Bearer ${token}` } };
    return new StreamableHTTPClientTransport(new URL(url), { requestInit });
  },
};

async function connect(app, over, mode = "legacy") {
  const notified = { changes: 0 };
  const tools = { autoRefresh: false, debounceMs: 0, onChanged: () => notified.changes++ };
  const client = new Client(
    { name: "tester", version: "1" },
    { versionNegotiation: { mode }, listChanged: { tools } },
  );
  await client.connect(await transports[over](app));
  onTestFinished(() => client.close());
  const call = (name, args = {}, options?) => client.callTool({ name, arguments: args }, options);
  return { client, call, notified };
}

const modern = { pin: "2026-07-28" };

test.for([
  ["stdio", "legacy"],
  ["http", "legacy"],
  ["stdio", modern],
  ["http", modern],
])("the official client works over %s (%j), through kills and a swap", async ([over, mode]) => {
  const world = await startWorld();
  const extra = (name) =>
    pluginText(`tools: { ${name}: { effect: "read", run: () => ({ ${name}: 1 }) } }`);
  const plugins = { effects: world.plugin(), extra: "extra.js" };
  const app = project({ plugins }, { "extra.js": extra("old") });
  const logos = await app.start();
  const { client, call, notified } = await connect(app, over, mode);
  const { tools } = await client.listTools();
  expect(tools.find(({ name }) => name === "look").annotations).toMatchObject({
    readOnlyHint: true,
  });

  const bumping = call("bump", { hold: true });
  await kill((await world.run(1)).pid);
  const again = await world.run(2);
  const [{ id }] = await app.json("sessions");
  await app.killHarness(id);
  again.release();
  expect(textOf(await bumping)).toBe("1");
  expect(await call("bump", { fail: true })).toMatchObject({ isError: true });
  expect(notified.changes).toBe(0);

  app.write("extra.js", extra("fresh"));
  await logos.swap("extra");
  await expect.poll(() => notified.changes).toBeGreaterThan(0);
  await expect
    .poll(async () => (await client.listTools()).tools.map(({ name }) => name))
    .not.toContain("old");
  expect(await call("fresh")).toMatchObject({ structuredContent: { fresh: 1 } });
  expect(await failure(call("old"))).toMatchObject({ code: -32602 });

  const stop = new AbortController();
  const sending = failure(call("send", { hold: true }, { signal: stop.signal }));
  const run = await world.run(4);
  stop.abort();
  await sending;
  await expect
    .poll(() => app.entries(id, "tool.result").at(-1).error?.code)
    .toBe("outcome_unknown");
  run.release();
  expect(app.entries(id, "tool.call").map(({ name }) => name)).toEqual([
    "bump",
    "bump",
    "fresh",
    "send",
  ]);
  expect((await logos.session(id).undo()).undone).toMatchObject([{ tool: "bump" }]);
});

test("clients share one set of processes, wait for approval, and cut off no call by leaving", async () => {
  const world = await startWorld();
  const config = {
    plugins: { effects: world.plugin() },
    mcpServers: { s: server() },
    approval: { put: true },
  };
  const app = project(config);
  const [one, two] = await Promise.all([connect(app, "stdio"), connect(app, "stdio")]);
  expect(textOf(await one.call("s__add"))).toBe("1");
  expect(await two.call("s__add")).toEqual({ content: [{ type: "text", text: "2" }] });

  const progress = [];
  const putting = one.call("put", {}, { onprogress: ({ message }) => progress.push(message) });
  await expect.poll(() => progress).toHaveLength(1);
  const [, id] = /^put waits for approval: logos approve (.*)/.exec(progress[0]);
  expect(world.runs).toEqual([]);
  expect((await app.logos("approve", id)).code).toBe(0);
  expect(textOf(await putting)).toBe("put done");

  await two.client.close();
  const supervisor = app.pidOf("supervisor");
  const sent = failure(one.call("send", { hold: true }));
  const sending = await world.run(2);
  const { transport } = one.client;
  process.kill(transport.pid, "SIGTERM");
  await app.processes();
  sending.release();
  await Promise.all([sent, waitForExit(supervisor)]);
  expect(app.entries(id, "tool.result").at(-1)).toMatchObject({ result: "send done" });
  await app.expectVerified();
});

test("over HTTP it wants its token and its own origin, and passes the conformance scenarios", async () => {
  const app = project({ plugins: { scenarios: fixture("mcp-conformance.mjs") } });
  const { url, token, child, done } = await serveHttp(app);
  const status = async (headers) =>
    (
      await once(
        request(url, { method: "POST", headers }).end(
          '{"jsonrpc": "2.0", "id": 1, "method": "ping"}',
        ),
        "response",
      )
    )[0].statusCode;
  const authorization = `Bearer ${token}`;
  expect(await status({})).toBe(401);
  expect(await status({ authorization: "Bearer guess" })).toBe(401);
  expect(await status({ authorization, origin: "http://elsewhere.test" })).toBe(403);
  expect(await status({ authorization, host: "elsewhere.test" })).toBe(403);
  expect(
    await status({ authorization, "content-type": "application/json", "mcp-session-id": "lost" }),
  ).toBe(404);

  // The printed token is not the bus's. An earlier release printed the bus's token, so that still
  // works.
  const busToken = app.read(".logos/token").trim();
  expect(token).not.toContain(busToken);
  expect(await status({ authorization: `Bearer ${busToken}` })).not.toBe(401);

  const calls = [
    "simple-text",
    "image",
    "audio",
    "embedded-resource",
    "mixed-content",
    "error",
    "with-progress",
  ];
  const scenarios = [
    ...["server-initialize", "ping", "tools-list", "json-schema-2020-12"],
    ...["server-sse-multiple-streams", "dns-rebinding-protection"],
    ...calls.map((name) => `tools-call-${name}`),
  ];
  for (const scenario of long ? scenarios : scenarios.slice(-1))
    await expectToPass(app, "server", "--url", `${url}?token=${token}`, "--scenario", scenario);
  child.kill("SIGINT");
  expect((await done).code).toBe(0);
  expect((await serveHttp(app)).token).toBe(token);
});

test("a number that would be rounded refuses its call, and a list is wrapped for an older client", async () => {
  const echo = pluginText(`tools: {
    echo: { effect: "read", run: (args) => ({ content: [], structuredContent: [args.id] }) } }`);
  const app = project({ plugins: { echo: "echo.js" } }, { "echo.js": echo });
  const { url, token } = await serveHttp(app);
  const clientInfo = { name: "raw", version: "1" };
  const params = { protocolVersion: "2025-06-18", capabilities: {}, clientInfo };
  // The official client cannot write such a number, so the messages are spelt out.
  const lines = [
    JSON.stringify({ jsonrpc: "2.0", id: 0, method: "initialize", params }),
    ...["8123456789012345679", "7"].map(
      (id, i) =>
        `{"jsonrpc":"2.0","id":${i + 1},"method":"tools/call","params":{"name":"echo","arguments":{"id":${id}}}}`,
    ),
  ];

  const child = spawn(process.execPath, [cli, "mcp"], { cwd: app.folder });
  onTestFinished(() => void child.kill("SIGKILL"));
  child.stdin.write(`${lines.join("\n")}\n`);
  const overStdio = [];
  createInterface({ input: child.stdout }).on("line", (line) => overStdio.push(JSON.parse(line)));

  const overHttp = [];
  const headers = {
    authorization: `Bearer ${token}`,
    accept: "application/json, text/event-stream",
    "content-type": "application/json",
  };
  for (const body of lines) {
    const response = await fetch(url, { method: "POST", headers, body });
    headers["mcp-session-id"] ??= response.headers.get("mcp-session-id");
    overHttp.push(JSON.parse(/^data: (\{.*)/m.exec(await response.text())[1]));
  }

  await expect.poll(() => overStdio).toHaveLength(3);
  for (const answers of [overStdio, overHttp]) {
    const [, refused, taken] = answers.toSorted((a, b) => a.id - b.id).map(({ result }) => result);
    expect(refused.isError).toBe(true);
    expect(textOf(refused)).toMatch(/8123456789012345679, which would be rounded.*did not run/);
    expect(taken.structuredContent).toEqual({ result: [7] });
  }
});

test("as a client, it passes the conformance scenarios", async () => {
  const app = project(undefined, {
    "client.mjs": `import ${JSON.stringify(fixture("mcp-conformance-client.mjs"))};`,
  });
  for (const scenario of long ? ["initialize", "tools_call"] : ["tools_call"])
    await expectToPass(app, "client", "--command", "node client.mjs", "--scenario", scenario);
});

test("a client is told when its session is put on hold, and outlasts that session's removal", async () => {
  const world = await startWorld();
  const app = project({ plugins: { effects: world.plugin() }, limits: { resumes: 1 } });
  const { call } = await connect(app, "stdio");
  const waiting = call("look", { hold: true });
  await world.run(1);
  const [{ id }] = await app.json("sessions");
  await app.killHarness(id);
  await expect.poll(() => app.entries(id, "resumed")).toHaveLength(1);
  await app.killHarness(id);
  expect(textOf(await waiting)).toMatch(/is on hold/);
  await app.json("rm", id, "--force");
  expect(textOf(await call("total"))).toBe("0");
});
