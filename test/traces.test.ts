import { execFile } from "node:child_process";
import { once } from "node:events";
import {
  cpSync,
  existsSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
} from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { buffer } from "node:stream/consumers";
import { promisify } from "node:util";
import { expect, onTestFinished, test, vi } from "vitest";
import { openCollector } from "../dist/actors/traces/collector.js";
import { readTraceSettings, wantsTraces } from "../dist/actors/traces/settings.js";
import { endSpan, openSpan } from "../dist/actors/traces/span.js";
import { SpanReader } from "../dist/actors/traces/span-reader.js";
import { openTracing } from "../dist/actors/traces/tracing.js";
import { Registry } from "../dist/protocol/registry.js";
import { SqliteTranscript } from "../dist/store/sqlite.js";
import { charted, go } from "./support/chart.ts";
import { deployment, machine } from "./support/cluster.ts";
import { long } from "./support/long.ts";
import { apiKey, refusal, saying, startModelServer } from "./support/model-server.ts";
import { hasNats } from "./support/nats.ts";
import { failure, kill, orders, project, root, scripted } from "./support/project.ts";

// Whoever runs the tests may have a collector of their own.
for (const name of Object.keys(process.env)) if (name.startsWith("OTEL_")) delete process.env[name];

const lean = { supervision: { spares: 0 } };
const secret = "collector-key-7d1e";

const plain = ({ arrayValue, intValue, ...other }) =>
  arrayValue?.values.map(plain) ?? (intValue === undefined ? Object.values(other)[0] : +intValue);
const byKey = (list) => Object.fromEntries(list.map(({ key, value }) => [key, plain(value)]));

function spansIn({ body }) {
  return JSON.parse(body).resourceSpans.flatMap(({ resource, scopeSpans }) =>
    scopeSpans
      .flatMap(({ spans }) => spans)
      .map((span) => ({ ...span, ...byKey(span.attributes), ...byKey(resource.attributes) })),
  );
}

/** It answers with its `status`, and never if that is 0. */
async function startCollector() {
  const server = createServer(async (request, response) => {
    const body = await buffer(request).catch(() => {});
    const { status } = collector;
    if (body) collector.requests.push({ url: request.url, headers: request.headers, body, status });
    if (status) response.writeHead(status).end();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    server.close();
    server.closeAllConnections();
  });
  const url = `http://127.0.0.1:${server.address().port}`;
  const collector = {
    url,
    status: 200,
    requests: [],
    spans: () => collector.requests.filter(({ status }) => status === 200).flatMap(spansIn),
    files: () => ({
      ".env": `OTEL_EXPORTER_OTLP_ENDPOINT=${url}
        OTEL_EXPORTER_OTLP_PROTOCOL=http/json
        OTEL_EXPORTER_OTLP_TIMEOUT=3600000
        OTEL_BSP_SCHEDULE_DELAY=10`,
    }),
  };
  return collector;
}

/** A line for each span, under its parent. One that came twice counts once, and an orphan fails. */
function tree(all) {
  const spans = [...new Map(all.map((span) => [span.spanId, span])).values()];
  const under = (parent, indent) =>
    spans
      .filter(({ parentSpanId }) => parentSpanId === parent?.spanId)
      .filter(({ traceId }) => traceId === (parent?.traceId ?? traceId))
      .sort((a, b) => a["logos.seq"] - b["logos.seq"])
      .flatMap((span) => [
        [indent + span.name, span["error.type"] ?? []].flat().join(": "),
        ...under(span, `${indent}  `),
      ]);
  const lines = under(undefined, "");
  expect(lines).toHaveLength(spans.length);
  return lines;
}

test("a turn is one whole trace, though a harness and the exporter are killed", async () => {
  const collector = await startCollector();
  const { world, app } = await charted(lean, collector.files());
  const logos = await app.start();
  const work = orders(["send", { hold: true }], ["bump", { fail: true, word: "confidential" }]);
  const turn = logos.session("s").prompt(go("delegating", { prompt: work }));
  const sending = await world.run(1);
  await expect.poll(() => collector.spans()).toHaveLength(1);
  const [{ session: child }] = app.entries("s", "agent.call");
  collector.status = 0;
  await kill(app.pidOf(`session:${child}`));
  await expect.poll(() => app.entries(child, "resumed")).toHaveLength(1);
  sending.release();
  await turn;
  // It has sent spans that were never acknowledged, and has yet to send others.
  await expect.poll(() => collector.requests.length).toBeGreaterThan(1);
  collector.status = 200;
  await kill(app.pidOf("observer"));
  await expect.poll(() => collector.spans()).toHaveLength(8);

  const spans = collector.spans();
  expect(tree(collector.requests.flatMap(spansIn))).toEqual([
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
  const held = failure(fork.prompt(go("both", { hold: true })));
  await world.run(4);
  world.runs.findLast(({ tool }) => tool === "look").release();
  await expect.poll(() => collector.spans()).toHaveLength(1);
  await fork.remove({ force: true });
  await held;
  await expect.poll(() => collector.spans()).toHaveLength(3);
  expect(tree(collector.spans()).sort()).toEqual([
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
  server.plays(refusal(429, "Slow down", { "retry-after": "0" }), saying("Hello."));
  const plugin = `import fs from "node:fs";
    fs.writeFileSync("seen", Object.keys(process.env).join());
    export default { tools: {} };`;
  const config = { ...lean, model: server.model(), plugins: { spy: "spy.mjs" } };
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

  expect(tree(collector.spans())).toEqual(["invoke_agent", "  chat test-model"]);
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

test("a collector that hangs holds up no turn, and a later start sends it what it missed", async () => {
  const collector = await startCollector();
  const app = project({ ...lean, model: scripted("Hello.") });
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
  const app = project({ ...lean, model: scripted("One.", "Two.", "Three.") }, collector.files());
  // A copy of Logos, in which the packages that it finds first tell of whoever loads them.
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
    const [a, b] = ["a", "b"].map((name) => machine(name, cluster, lean, collector.files()));
    const [onA, onB] = [await a.connect(), await b.connect()];
    await Promise.all([onA, onB, onA, onB].map((logos, i) => logos.session(`s${i}`).prompt("[]")));
    await expect.poll(() => collector.spans()).toHaveLength(8);
    await a.kill("observer");
    await onB.session("s0").prompt("[]");
    await expect.poll(() => new Set(collector.spans().map(({ spanId }) => spanId)).size).toBe(10);
    expect(tree(collector.spans())).toEqual(Array(5).fill(["invoke_agent", "  chat"]).flat());
    await a.expectVerified();
  },
);

/** Reads a session made of these entries, one span at a time, through cursors that are stored. */
async function spansOf(...bodies) {
  const transcript = new SqliteTranscript(project().home, "process");
  const writer = await transcript.claim({ kind: "session", name: "s" });
  onTestFinished(() => writer.close());
  await writer.append(bodies);
  const models = { "": { provider: "anthropic", model: "first", host: "first.test", port: 443 } };
  const reader = new SpanReader(transcript, writer, { since: 0, models });
  const spans = [];
  for (let more = true; more; ) {
    const reading = await reader.read("s", 1);
    await writer.append([], reading.progress);
    spans.push(...reading.spans);
    ({ more } = reading);
  }
  return spans;
}

test("a fallback's reply names the fallback, and a failure names the configured model", async () => {
  const usage = { inputTokens: 30, outputTokens: 7 };
  const reply = { type: "model.reply", parts: [], finish: "calls", usage };
  const error = { code: "cancelled", message: "" };
  const spans = await spansOf(
    { type: "prompt", request: "r" },
    ...[3, 4, 5].map((seq) => ({ type: "model.request", call: `c:${seq}` })),
    { ...reply, call: "c:3", origin: "openai-compatible second.test my model" },
    { ...reply, call: "c:4", origin: "mistral.chat third" },
    { type: "model.error", call: "c:5", error },
    { type: "turn.end", error },
  );
  const keys = [
    "gen_ai.provider.name",
    "server.address",
    "gen_ai.usage.input_tokens",
    "error.type",
  ];
  expect(
    spans.map(({ name, attributes }) => [name, ...keys.map((key) => attributes[key])]),
  ).toEqual([
    ["chat my model", "openai", "second.test", 30, undefined],
    ["chat third", "mistral", undefined, 30, undefined],
    ["chat first", "anthropic", "first.test", undefined, "cancelled"],
    ["invoke_agent", "mistral", undefined, 60, "cancelled"],
  ]);
});

test("each of an MCP client's calls is a trace of its own", async () => {
  const spans = await spansOf(
    { type: "client", name: "editor" },
    ...["a", "b"].flatMap((name) => [
      { type: "event", request: name },
      { type: "tool.call", call: name, name },
    ]),
    { type: "tool.result", call: "b", error: { code: "outcome_unknown", message: "" } },
    { type: "tool.result", call: "a", result: null },
    { type: "turn.end" },
  );
  expect(spans.map(({ name, parentId }) => [name, parentId])).toEqual([
    ["execute_tool b", undefined],
    ["execute_tool a", undefined],
  ]);
  expect(spans[0].traceId).not.toBe(spans[1].traceId);
});

test("a sampler keeps a share of the traces, and each of them whole", async () => {
  const collector = await startCollector();
  const deliver = await openCollector({ url: collector.url, protocol: "http/json", ratio: 0.25 });
  const what = { name: "span", kind: "internal", attributes: {} };
  const roots = Array.from({ length: 200 }, (_, i) => openSpan(`root:${i}`, 0, what));
  const children = roots.map((parent, i) => openSpan(`child:${i}`, 0, what, parent));
  await deliver([...roots, ...children].map((span) => endSpan(span, 1)));
  const lines = tree(collector.spans());
  expect(lines.filter((line) => line === "span")).toHaveLength(lines.length / 2);
  expect(lines.length / 400).toBeCloseTo(0.25, 1);
});

test("a long backlog goes in batches, past a damaged session and a refused batch", async () => {
  const collector = await startCollector();
  const app = project({}, { ".logos/sessions/damaged.sqlite": "not a table" });
  const transcript = new SqliteTranscript(app.home, "process");
  const writer = await transcript.claim({ kind: "event", name: "observer" });
  onTestFinished(() => writer.close());
  const logged = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => logged.mockRestore());
  const env = {
    OTEL_EXPORTER_OTLP_ENDPOINT: collector.url,
    OTEL_EXPORTER_OTLP_PROTOCOL: "http/json",
  };
  const parts = { bus: { table: new Registry(), connected: true }, transcript, writer };
  const deliverAll = async () => {
    const { tracer } = await openTracing({ models: {}, missed: true }, env, parts);
    tracer.start(() => {});
    await expect.poll(() => tracer.backlog.names()).toEqual([]);
    await tracer.stop();
  };
  const addTurns = async (name, count) => {
    const session = await transcript.claim({ kind: "session", name });
    await session.append(
      Array(count)
        .fill([{ type: "event" }, { type: "turn.end" }])
        .flat(),
    );
    await session.close();
  };
  await deliverAll();
  await addTurns("long", 1);
  collector.status = 400;
  await deliverAll();
  await addTurns("long", 1100);
  await addTurns("short", 1);
  collector.status = 200;
  await deliverAll();
  expect(collector.requests.map((each) => spansIn(each).length)).toEqual([1, 512, 512, 77]);
  expect(spansIn(collector.requests[2])[0]["gen_ai.conversation.id"]).toBe("short");
  expect(new Set(collector.spans().map(({ spanId }) => spanId)).size).toBe(1101);
  expect(logged.mock.calls.join()).toMatch(/"damaged" cannot be read.*HTTP 400. They are dropped/s);
});

const endpoint = { OTEL_EXPORTER_OTLP_ENDPOINT: "http://127.0.0.1:9/base/" };

test("the standard variables turn tracing on and off, and choose what is sampled", () => {
  const off = [{ OTEL_SDK_DISABLED: "TRUE" }, { OTEL_TRACES_EXPORTER: "none" }];
  const envs = [
    endpoint,
    { OTEL_SERVICE_NAME: "x" },
    ...off.map((env) => ({ ...endpoint, ...env })),
  ];
  expect(envs.map(wantsTraces)).toEqual([true, false, false, false]);
  const sampler = {
    OTEL_TRACES_SAMPLER: "parentbased_traceidratio",
    OTEL_TRACES_SAMPLER_ARG: ".25",
  };
  expect(readTraceSettings({ ...endpoint, ...sampler })).toMatchObject({
    url: "http://127.0.0.1:9/base/v1/traces",
    ratio: 0.25,
  });
});

test.for([
  ["OTEL_EXPORTER_OTLP_ENDPOINT", ""],
  ["OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", `${secret}:4318`],
  ["OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"],
  ["OTEL_EXPORTER_OTLP_HEADERS", `Authorization: Bearer ${secret}==`],
  ["OTEL_EXPORTER_OTLP_TIMEOUT", "10s"],
  ["OTEL_TRACES_EXPORTER", "zipkin"],
  ["OTEL_TRACES_SAMPLER", "xray"],
])("a bad %s is refused by name, and its value is not shown", ([name, value]) => {
  const read = () => readTraceSettings({ ...endpoint, [name]: value });
  expect(read).toThrow(`${name} must be`);
  expect(read).not.toThrow(secret);
});
