import { execFile } from "node:child_process";
import {
  cpSync,
  existsSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
} from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { chartProject, go } from "../support/chart.ts";
import { deployment, machine } from "../support/cluster.ts";
import { spansIn, spanTree, startCollector } from "../support/collector.ts";
import { long } from "../support/long.ts";
import { apiKey, refusal, startModelServer, textReply } from "../support/model-server.ts";
import { hasNats } from "../support/nats.ts";
import {
  callsPrompt,
  failure,
  kill,
  pluginText,
  project,
  root,
  scripted,
} from "../support/project.ts";
import { tableFile } from "../support/tables.ts";

const secret = "collector-key-7d1e";

test("a turn is one whole trace, though a harness and the exporter are killed", async () => {
  const collector = await startCollector();
  const { world, app } = await chartProject({}, collector.files());
  const logos = await app.start();
  const work = callsPrompt(
    ["send", { hold: true }],
    ["bump", { fail: true, word: "confidential" }],
  );
  const turn = logos.session("s").prompt(go("delegating", { prompt: work }));
  const sending = await world.run(1);
  await expect.poll(() => collector.spans()).toHaveLength(1);
  const [{ session: child }] = app.entries("s", "agent.call");
  collector.status = 0;
  await app.killHarness(child);
  await expect.poll(() => app.entries(child, "resumed")).toHaveLength(1);
  sending.release();
  await turn;
  // The observer has now sent spans that were never acknowledged, and has yet to send others.
  await expect.poll(() => collector.requests.length).toBeGreaterThan(1);
  collector.status = 200;
  await kill(app.pidOf("observer"));
  await expect.poll(() => collector.spans()).toHaveLength(8);

  const spans = collector.spans();
  expect(spanTree(collector.requests.flatMap(spansIn))).toEqual([
    "invoke_agent",
    "  delegate",
    "    invoke_agent",
    "      chat",
    "      execute_tool send",
    "      chat",
    "      execute_tool bump: tool_failed",
    "      chat",
  ]);
  const [[call], [result]] = ["tool.call", "tool.result"].map((type) => app.entries(child, type));
  expect(spans.find(({ name }) => name === "execute_tool send")).toMatchObject({
    kind: 1,
    startTimeUnixNano: `${call.at}000000`,
    endTimeUnixNano: `${result.at}000000`,
    events: [{ name: "logos.cold_switch" }],
    "gen_ai.operation.name": "execute_tool",
    "gen_ai.tool.name": "send",
    "gen_ai.tool.call.id": app.entries(child, "model.reply")[0].parts.at(-1).id,
    "gen_ai.conversation.id": child,
    "logos.tool.effect": "outward",
    "logos.cold_switches": 1,
    "service.name": "logos",
  });
  expect(spans.filter(({ status }) => status.code === 2)).toHaveLength(1);
  const bodies = collector.requests.map(({ body }) => body).join();
  expect(bodies).not.toMatch(/confidential|asked to fail|send done/);

  // A fork repeats none of its original's spans, and a removal leaves no trace without its root.
  collector.requests.length = 0;
  const fork = await logos.session("s").fork();
  const waiting = failure(fork.prompt(go("both", { hold: true })));
  await world.run(4);
  world.runs.findLast(({ tool }) => tool === "look").release();
  await expect.poll(() => collector.spans()).toHaveLength(1);
  await fork.remove({ force: true });
  await waiting;
  await expect.poll(() => collector.spans()).toHaveLength(3);
  expect(spanTree(collector.spans()).sort()).toEqual([
    "  execute_tool look",
    "  execute_tool send: unknown_session",
    "invoke_agent: unknown_session",
  ]);
  for (const run of world.runs) run.release();
  await app.expectVerified();
});

test("`logos run` delivers before it ends, and only the collector sees the headers", async () => {
  const [collector, server] = [await startCollector(), await startModelServer()];
  onTestFinished(server.close);
  server.replyWith(refusal(429, "Slow down", { "retry-after": "0" }), textReply("Hello."));
  const plugin = `import fs from "node:fs";
    fs.writeFileSync("seen", Object.keys(process.env).join());
    export default { tools: {} };`;
  const config = { model: server.model(), plugins: { spy: "spy.mjs" } };
  const app = project(config, { "spy.mjs": plugin });
  const env = {
    OTEL_EXPORTER_OTLP_TRACES_ENDPOINT: `${collector.url}/own`,
    OTEL_EXPORTER_OTLP_PROTOCOL: "http/json",
    OTEL_EXPORTER_OTLP_HEADERS: `authorization=Bearer%20${secret}`,
    OTEL_SERVICE_NAME: "books",
    OTEL_RESOURCE_ATTRIBUTES: "team=ledger",
    OTEL_BSP_SCHEDULE_DELAY: "3600000",
  };
  expect(await app.spawn(["run", "Hi"], { env }).done).toMatchObject({ stdout: "Hello.\n" });

  expect(spanTree(collector.spans())).toEqual(["invoke_agent", "  chat test-model"]);
  expect(collector.spans()[0]).toMatchObject({
    kind: 3,
    events: [{ name: "logos.model.retry" }],
    "gen_ai.operation.name": "chat",
    "gen_ai.provider.name": "openai",
    "gen_ai.request.model": "test-model",
    "gen_ai.response.finish_reasons": ["stop"],
    "gen_ai.usage.input_tokens": 0,
    "server.address": "127.0.0.1",
    "server.port": Number(new URL(config.model.baseUrl).port),
    "service.name": "books",
    team: "ledger",
  });
  for (const { url, headers, body } of collector.requests) {
    expect([url, headers.authorization]).toEqual(["/own", `Bearer ${secret}`]);
    expect(String(body)).not.toContain(apiKey);
  }
  expect(app.read("seen")).not.toContain("OTEL_");
  const files = readdirSync(app.home, { recursive: true }).map((name) => join(app.home, name));
  const telling = (file) => statSync(file).isFile() && readFileSync(file).includes(secret);
  expect(files.filter(telling)).toEqual([]);
});

test("a tool is given the context of its call's span, in any turn and in a sub-agent", async () => {
  const collector = await startCollector();
  const plugin = pluginText(
    `tools: { context: { effect: "read", run: (_, ctx) => ctx.traceparent() } }`,
  );
  const { app } = await chartProject(
    { plugins: { own: "./own.ts" } },
    { ...collector.files(), "own.ts": plugin },
  );
  const logos = await app.start();
  const session = logos.session("s");
  const traceparent = `00-${"a".repeat(32)}-${"b".repeat(16)}-01`;
  await session.prompt(go("delegating", { prompt: callsPrompt(["context", {}]) }));
  const [{ session: child }] = app.entries("s", "agent.call");
  const plain = await logos.createSession({ id: "plain", loop: true });
  for (const options of [{}, {}, { traceparent }])
    await plain.prompt(callsPrompt(["context", {}]), options);
  const given = [child, "plain"].flatMap((id) =>
    app.entries(id, "tool.result").map(({ result }) => result),
  );
  const exported = () =>
    collector
      .spans()
      .filter(({ name }) => name === "execute_tool context")
      .map(({ traceId, spanId }) => `00-${traceId}-${spanId}-01`);
  expect(new Set(given).size).toBe(4);
  await expect.poll(() => exported().sort()).toEqual(given.sort());
});

test("the spans of a session that could not be read are delivered once it can be", async () => {
  const collector = await startCollector();
  const app = project({ model: scripted("Hello.") }, collector.files());
  const logos = await app.start();
  const observer = app.pidOf("observer");
  process.kill(observer, "SIGSTOP");
  await logos.session("s").prompt("Hi");
  await expect.poll(() => app.harnessPid("s")).toBeUndefined();
  const table = tableFile(app.home, "s");
  renameSync(table, `${table}.away`);
  process.kill(observer, "SIGCONT");
  // An observer that was stopped before its first listing of the sessions may fail in that listing.
  await expect
    .poll(async () => (await app.logos("logs", "observer")).stdout)
    .toMatch(/cannot be read|Cannot read .*\.sqlite/);

  renameSync(`${table}.away`, table);
  await expect.poll(() => spanTree(collector.spans())).toEqual(["invoke_agent", "  chat"]);
});

test("a collector that hangs holds up no turn, and a later start sends it what it missed", async () => {
  const collector = await startCollector();
  const app = project({ model: scripted("Hello.") });
  const env = { OTEL_EXPORTER_OTLP_ENDPOINT: collector.url };
  const run = (session) => app.spawn(["run", "Hi", "--session", session], { env }).done;
  collector.status = 0;
  expect(await run("missed-one")).toMatchObject({ code: 0, stdout: "Hello.\n" });
  const complaint = `could not deliver its spans to ${collector.url}`;
  expect(app.read(".logos/logs/observer.log")).toContain(complaint);

  collector.status = 401;
  expect((await run("refused-one")).stderr).toContain(`warning: "observer" ${complaint}`);
  collector.status = 200;
  collector.requests.length = 0;
  await run("sent-one");
  const sent = collector.requests.map(({ body }) => body).join();
  for (const session of ["missed-one", "refused-one", "sent-one"])
    expect(sent.split(session), session).toHaveLength(3);
  expect(collector.requests[0]).toMatchObject({
    url: "/v1/traces",
    headers: { "content-type": "application/x-protobuf" },
  });
});

test("no process loads OpenTelemetry while it is off, and those turns are never sent", async () => {
  const collector = await startCollector();
  const app = project({ model: scripted("One.", "Two.", "Three.") }, collector.files());
  // Make a copy of Logos that finds wrappers of the OpenTelemetry packages. Each wrapper records
  // the process that loads it.
  for (const part of ["package.json", "dist/programs", "dist/runtime/entry/program.cjs"])
    cpSync(join(root, part), app.path(`copy/logos/${part}`), { recursive: true });
  symlinkSync(join(root, "node_modules"), app.path("copy/node_modules"));
  app.write("copy/logos/node_modules/@opentelemetry/package.json", "{}");
  for (const name of readdirSync(join(root, "node_modules/@opentelemetry"))) {
    app.write(
      `copy/logos/node_modules/@opentelemetry/${name}.js`,
      `require("fs").appendFileSync(${JSON.stringify(app.path("loaded"))}, process.title + "\\n");
       module.exports = require(${JSON.stringify(join(root, "node_modules/@opentelemetry", name))});`,
    );
  }
  const run = async (env) => {
    const cli = app.path("copy/logos/dist/programs/logos.cjs");
    const options = { cwd: app.folder, env: { ...process.env, ...env } };
    await promisify(execFile)(process.execPath, [cli, "run", "Hi", "--session", "s"], options);
  };
  await run({});
  expect(new Set(app.read("loaded").trim().split("\n"))).toEqual(new Set(["logos observer"]));
  rmSync(app.path("loaded"));
  await run({ OTEL_EXPORTER_OTLP_ENDPOINT: "" });
  expect(existsSync(app.path("loaded"))).toBe(false);
  await run({});
  const [first, , third] = app.entries("s", "prompt");
  const turns = collector.spans().filter(({ name }) => name === "invoke_agent");
  expect(turns.map((turn) => turn["logos.seq"])).toEqual([first.seq, third.seq]);
  expect(collector.spans()).toHaveLength(4);
});

test.runIf(long && hasNats)(
  "a cluster's observer follows the sessions of every machine",
  async () => {
    const collector = await startCollector();
    const cluster = await deployment();
    const [a, b] = ["a", "b"].map((name) => machine(name, cluster, {}, collector.files()));
    const [onA, onB] = [await a.connect(), await b.connect()];
    await Promise.all([onA, onB, onA, onB].map((logos, i) => logos.session(`s${i}`).prompt("[]")));
    await expect.poll(() => collector.spans()).toHaveLength(8);
    await a.kill("observer");
    await onB.session("s0").prompt("[]");
    await expect.poll(() => new Set(collector.spans().map(({ spanId }) => spanId)).size).toBe(10);
    expect(spanTree(collector.spans())).toEqual(Array(5).fill(["invoke_agent", "  chat"]).flat());
    await a.expectVerified();
  },
);
