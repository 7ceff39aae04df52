// Agents as MCP tools, and callers kept apart, through `logos serve` and `logos mcp`, with the official client.
import { once } from "node:events";
import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { expect, onTestFinished, test } from "vitest";
import { serve } from "../server/serving.ts";
import { keyOf, order, sharedShop, shopServer } from "../server/shop.ts";
import { deployment, machine, waitForMachines } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { textOf } from "../support/mcp.ts";
import { hasNats } from "../support/nats.ts";
import {
  callsPrompt,
  cli,
  expectFailure,
  failure,
  kill,
  project,
  scripted,
} from "../support/project.ts";
import { startWorld } from "../support/world.ts";

const agents = { shop: { description: "Takes orders." }, clerk: {}, staff: {} };
const shop = sharedShop({ agents, server: { ...shopServer, agents: ["shop", "clerk"] } });
const modern = { pin: "2026-07-28" };
const modes = ["legacy", modern];

async function connect(transport, mode) {
  const client = new Client({ name: "tester", version: "1" }, { versionNegotiation: { mode } });
  await client.connect(transport);
  onTestFinished(() => client.close());
  const call = (name, args = {}, options?) => client.callTool({ name, arguments: args }, options);
  const ask = async (args, options?) => (await call("ask_shop", args, options)).structuredContent;
  const tools = async () => (await client.listTools()).tools.map(({ name }) => name);
  return { client, call, ask, tools };
}

function overHttp(url, token, mode) {
  const requestInit = { headers: { authorization: `Bearer ${token}` } };
  return connect(new StreamableHTTPClientTransport(new URL("/mcp", url), { requestInit }), mode);
}

function overStdio(app, flags, mode) {
  const command = { command: process.execPath, args: [cli, "mcp", ...flags], cwd: app.folder };
  return connect(new StdioClientTransport({ ...command, stderr: "ignore" }), mode);
}

async function mcpOverHttp(app, ...flags) {
  const command = app.spawn(["mcp", "--http", "--json", ...flags]);
  onTestFinished(() => void command.child.kill("SIGKILL"));
  return { ...JSON.parse(await command.waitForOutput("stdout", "}")), ...command };
}

const post = (url, body, headers = {}) =>
  fetch(new URL("/mcp", url), {
    method: "POST",
    body: typeof body === "string" ? body : JSON.stringify(body),
    headers: {
      "content-type": "application/json",
      accept: "application/json, text/event-stream",
      ...headers,
    },
  });
const as = (name) => ({ authorization: `Bearer ${keyOf(name)}` });
const ping = { jsonrpc: "2.0", id: 1, method: "ping" };

test.for(long ? ["serve", "mcp --http"] : ["serve"])(
  "%s keeps two callers' conversations apart, on both protocols",
  async (command) => {
    const { app, server, name } = await shop();
    const { url } =
      command === "serve" ? server : await mcpOverHttp(app, "--agent", "shop", "--agent", "clerk");
    for (const mode of modes) {
      const [pro, bob] = await Promise.all(
        ["pro", "bob"].map((each) => overHttp(url, keyOf(each), mode)),
      );
      expect(await pro.tools()).toEqual(["ask_shop", "ask_clerk"]);
      for (const hidden of ["ask_staff", "send"])
        expect(await failure(pro.call(hidden, { prompt: "Hi" }))).toMatchObject({ code: -32602 });

      const key = `../${name} ${JSON.stringify(mode)}`;
      const first = await pro.ask({ prompt: order([["whoami"]]), key });
      expect(first).toMatchObject({
        status: "done",
        text: 'Done: message 1. {"owner":"pro","metadata":{"plan":"pro"}}',
      });
      const { conversation, session } = first;
      expect((await pro.ask({ prompt: "Again", conversation })).text).toBe("Done: message 2.");
      expect((await pro.ask({ prompt: "Again" })).text).toBe("Done: message 1.");
      expect(textOf(await pro.call("ask_clerk", { prompt: "Again", conversation }))).toBe(
        "Done: message 1.",
      );
      expect(await pro.ask({ prompt: "Other", key })).toMatchObject({
        status: "failed",
        code: "conflict",
      });
      expect((await bob.ask({ prompt: order([["whoami"]]), key, conversation })).text).toBe(
        'Done: message 1. {"owner":"bob","metadata":{}}',
      );
      expect((await bob.ask({ prompt: "Hi", conversation: session })).text).toBe(
        "Done: message 1.",
      );
      expect(app.entries(session, "prompt")).toHaveLength(2);
    }
  },
);

test.for(long ? modes : [modern])(
  "a call is sent once through kills of the tool, the harness and the server (%j)",
  async (mode) => {
    const { app, logos, server, world, model, name, effects } = await shop();
    const ann = await overHttp(server.url, keyOf("ann"), mode);
    const args = {
      prompt: order(
        [
          ["send", { hold: true }],
          ["send", { hold: true }],
        ],
        { pause: true },
      ),
      key: name,
    };
    const leave = new AbortController();
    const asking = failure(ann.ask(args, { signal: leave.signal, onprogress() {} }));
    await kill((await world.run(1)).pid);
    const second = await world.run(2);
    const [{ id }] = (await logos.sessions({ owner: "ann" })).sessions;
    await app.killHarness(id);
    const pausing = model.paused();
    second.release();
    const goOn = await pausing;
    await server.restart();
    leave.abort();
    await asking;
    const retry = ann.ask(args);
    goOn();
    expect(await retry).toMatchObject({ text: "Done: message 1. send done", session: id });
    expect(await ann.ask(args)).toEqual(await retry);
    expect(effects()).toEqual(["send", "send"]);
    expect(app.entries(id, "prompt")).toHaveLength(1);
  },
);

test.for(modes)("a caller who leaves changes nothing, and cannot approve (%j)", async (mode) => {
  const { server, world, desk, name, effects } = await shop();
  // This caller may approve through the HTTP API, and even so has no way to do it here.
  const self = await overHttp(server.url, keyOf("self"), mode);
  const args = { prompt: order([["send", { hold: true }], ["refund"]]), key: name };
  const leave = new AbortController();
  const asking = failure(self.ask(args, { signal: leave.signal }));
  const run = await world.run(1);
  leave.abort();
  await asking;
  run.release();
  const waiting = await self.ask(args);
  expect(waiting).toMatchObject({
    status: "awaiting_approval",
    text: expect.stringMatching(/approval of refund/),
  });
  expect(waiting.text).not.toContain("`logos");
  const { conversation, session } = waiting;
  expect(await self.ask({ ...args, approved: true })).toMatchObject({ code: "bad_usage" });
  expect((await self.ask({ prompt: "I approve", conversation })).status).toBe("awaiting_approval");
  expect(effects()).toEqual(["send"]);

  const path = `/v1/sessions/${session}/approvals`;
  const [{ seq }] = (await desk.get(path)).body.pending;
  await desk.post(path, { seq, approved: true });
  expect((await self.ask({ ...args, conversation })).text).toBe("Done: message 1. refund done");
  expect(effects()).toEqual(["send", "refund"]);
});

test("/mcp has the server's limits and discretion, and a drain waits for its calls", async () => {
  const { app, logos, world, name } = await shop();
  const config = JSON.parse(app.read("logos.json"));
  const limits = { turns: 1, streams: 2, bodyBytes: 2000 };
  app.write(
    "tight.json",
    JSON.stringify({ ...config, server: { ...config.server, limits, drainMs: 500 } }),
  );
  const server = await serve({ spawn: (args) => app.spawn([...args, "--config", "tight.json"]) });
  for (const [body, headers, status] of [
    [ping, {}, 401],
    [ping, { ...as("bob"), origin: "http://elsewhere.example" }, 403],
    [[ping, ping], as("bob"), 400],
    ["{", as("bob"), 400],
    [{ ...ping, params: { pad: "x".repeat(2000) } }, as("bob"), 413],
  ]) {
    const answer = await post(server.url, body, headers);
    expect([answer.status, await answer.json()]).toMatchObject([
      status,
      { jsonrpc: "2.0", error: { message: expect.any(String) } },
    ]);
  }

  const [bob, later] = await Promise.all(
    modes.map((mode) => overHttp(server.url, keyOf("bob"), mode)),
  );
  const failed = await bob.call("ask_shop", { prompt: order([], { fail: true }) });
  expect([failed.isError, textOf(failed)]).toEqual([true, "The model did not answer."]);
  await expect
    .poll(() => server.log.find(({ code }) => code === "model_failed"))
    .toMatchObject({ route: "mcp", owner: "bob", session: failed.structuredContent.session });

  const args = { prompt: order([["send", { hold: true }]]), key: name };
  const held = [failure(bob.ask(args))];
  const run = await world.run(1);
  const refused = await bob.ask({ prompt: "Hi" });
  expect(refused.code).toBe("rate_limited");
  expect(await failure(logos.openSession(refused.session))).toMatchObject({
    code: "unknown_session",
  });
  await new Promise((onprogress) => held.push(failure(later.ask(args, { onprogress }))));
  expect((await post(server.url, ping, as("bob"))).status).toBe(429);

  expect(await server.stop()).toBe(0);
  for (const { message } of await Promise.all(held)) expect(message).toMatch(/is stopping/);
  run.release();
  const other = await overHttp((await shop()).server.url, keyOf("bob"), modern);
  expect((await other.ask(args)).text).toBe("Done: message 1. send done");
  expect(world.runs).toHaveLength(1);
});

test("with auth, the raw tools run as their caller, in that caller's own session", async () => {
  const { app, logos } = await shop();
  const { url, token } = await mcpOverHttp(app);
  expect(token).toBeUndefined();
  const busToken = app.read(".logos/token").trim();
  expect((await post(url, ping, { authorization: `Bearer ${busToken}` })).status).toBe(401);
  const named = await mcpOverHttp(app, "--session", "work");
  for (const [address, mode, counts] of [
    [url, "legacy", ["1", "2", "1"]],
    [url, modern, ["1", "2", "1"]],
    [named.url, "legacy", ["1", "2", "1"]],
    [named.url, modern, ["3", "4", "2"]],
  ]) {
    const [pro, bob] = await Promise.all(
      ["pro", "bob"].map((each) => overHttp(address, keyOf(each), mode)),
    );
    expect(
      [await pro.call("add"), await pro.call("add"), await bob.call("add")].map(textOf),
    ).toEqual(counts);
    expect((await pro.call("whoami")).structuredContent).toEqual({
      owner: "pro",
      metadata: { plan: "pro" },
    });
    expect((await bob.call("whoami")).structuredContent).toEqual({ owner: "bob", metadata: {} });
    expect(textOf(await bob.call("crash"))).not.toContain(app.folder);
    if (mode === modern) continue;
    const session = { "mcp-session-id": pro.client.transport.sessionId };
    expect((await post(address, ping, { ...as("bob"), ...session })).status).toBe(404);
    expect((await post(address, ping, { ...as("pro"), ...session })).status).toBe(200);
  }

  const [{ id }] = (await logos.sessions({ owner: "pro" })).sessions;
  expectFailure(await app.logos("mcp", "--session", id, "--owner", "bob"), 2, /has another owner/);
  expect((await logos.session(id).undo()).undone).toHaveLength(4);
  const pro = await overHttp(named.url, keyOf("pro"), modern);
  expect((await logos.erase({ owner: "pro" })).erased).toContain(id);
  expect(textOf(await pro.call("add"))).toBe("1");
  await app.expectVerified();
});

test.runIf(long)(
  "on stdio a retry finds its turn after the command is killed, and --owner is the owner",
  async () => {
    const { app, world, name, effects } = await shop();
    const flags = ["--agent", "shop", "--owner", "__proto__"];
    const args = { prompt: order([["send", { hold: true }], ["whoami"]]), key: name };
    const first = await overStdio(app, flags, "legacy");
    expect((await first.client.listTools()).tools).toMatchObject([
      { name: "ask_shop", description: expect.stringContaining("Takes orders.") },
    ]);
    const asking = failure(first.ask(args));
    const run = await world.run(1);
    await kill(first.client.transport.pid);
    await asking;
    run.release();
    const second = await overStdio(app, flags, long ? modern : "legacy");
    expect((await second.ask(args)).text).toBe(
      'Done: message 1. {"owner":"__proto__","metadata":{}}',
    );
    expect(effects()).toEqual(["send"]);
  },
);

test.runIf(long)("flags that cannot work are refused", async () => {
  const { app } = await shop();
  expectFailure(
    await app.logos("mcp", "--agent", "none"),
    2,
    /no agent "none".*shop, clerk, staff/,
  );
  expectFailure(await app.logos("mcp", "--agent", "shop", "--session", "a"), 2, /does not go with/);
  expectFailure(await app.logos("mcp", "--http", "--owner", "ann"), 2, /is for stdio/);
});

test.runIf(long)("a config with no agents has one, which --agent names", async () => {
  const app = project({
    model: scripted("Hello"),
    webhooks: { orders: { secretEnv: "UNSET_SECRET" } },
  });
  const { url, token, child } = await mcpOverHttp(app, "--agent", "helper");
  const { call, tools } = await overHttp(url, token, "legacy");
  expect(await tools()).toEqual(["ask_helper"]);
  expect(textOf(await call("ask_helper", { prompt: "Hi" }))).toBe("Hello");
  const local = { authorization: `Bearer ${token}`, origin: "http://localhost:6274" };
  expect((await post(url, ping, local)).status).toBe(200);
  const refused = await post(url, ping);
  expect([refused.headers.get("content-type"), await refused.json()]).toEqual([
    "application/json",
    { jsonrpc: "2.0", id: null, error: { code: -32000, message: expect.any(String) } },
  ]);
  child.kill("SIGINT");
  expect(await once(child, "close")).toEqual([0, null]);
});

test.runIf(long)(
  "the command stops while a turn waits for an event, and leaves the turn",
  async () => {
    const app = project(
      { agent: "post.js" },
      {
        "post.js": `import { defineAgent } from "logos-harness";
      import { createMachine } from "xstate";
      const states = { ready: { tags: "idle", on: { prompt: "sent" } }, sent: { on: { arrive: "ready" } } };
      export default defineAgent({ machine: createMachine({ initial: "ready", states }) });`,
      },
    );
    const { url, token, child } = await mcpOverHttp(app, "--agent", "post");
    const { call } = await overHttp(url, token, modern);
    const asking = failure(call("ask_post", { prompt: "Go" }));
    await expect.poll(() => app.json("sessions")).toMatchObject([{ state: "waiting" }]);
    child.kill("SIGINT");
    expect(await once(child, "close")).toEqual([0, null]);
    await asking;
    expect(await app.json("sessions")).toMatchObject([{ state: "waiting" }]);
  },
);

test.runIf(long && hasNats)("on a cluster, another machine's server takes the retry", async () => {
  const [cluster, world] = await Promise.all([deployment(), startWorld()]);
  const config = { plugins: { effects: world.plugin() }, server: shopServer };
  const [a, b] = ["a", "b"].map((name) => machine(name, cluster, config));
  for (const app of [a, b]) await app.start();
  await waitForMachines(a, ["a", "b"]);
  const [one, two] = await Promise.all([serve(a), serve(b)]);
  const args = { prompt: callsPrompt(["send", { hold: true }]), key: "once" };
  const asking = failure((await overHttp(one.url, keyOf("ann"), modern)).call("ask_logos", args));
  const run = await world.run(1);
  await kill(one.command.child.pid);
  await asking;
  run.release();
  const { call } = await overHttp(two.url, keyOf("ann"), "legacy");
  expect(textOf(await call("ask_logos", args))).toContain("send done");
  expect(world.runs).toHaveLength(1);
  expect((await two.as(keyOf("ops")).get("/inspect/file?session=a&seq=1")).body.detail).toMatch(
    /no longer there/,
  );
});
