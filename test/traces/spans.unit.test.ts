import { expect, onTestFinished, test, vi } from "vitest";
import { openCollector } from "../../actors/traces/collector.ts";
import { describeTurn } from "../../actors/traces/conventions.ts";
import { readTraceSettings, wantsTraces } from "../../actors/traces/settings.ts";
import { endSpan, openSpan } from "../../actors/traces/span.ts";
import { SpanReader } from "../../actors/traces/span-reader.ts";
import { openTracing } from "../../actors/traces/tracing.ts";
import { Registry } from "../../protocol/routing/registry.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { spansIn, spanTree, startCollector } from "../support/collector.ts";
import { project } from "../support/project.ts";

const secret = "collector-key-7d1e";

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
    spans.push(...reading.items);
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
    ["chat third", "mistral_ai", undefined, 30, undefined],
    ["chat first", "anthropic", "first.test", undefined, "cancelled"],
    ["invoke_agent", "mistral_ai", undefined, 60, "cancelled"],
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
  const lines = spanTree(collector.spans());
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
  const parts = {
    bus: { table: new Registry(), connected: true },
    transcript,
    writer,
    missed: true,
  };
  const deliverAll = async () => {
    const { exporter } = await openTracing({ models: {} }, env, parts);
    exporter.start(() => {});
    await expect.poll(() => exporter.backlog.names()).toEqual([]);
    await exporter.stop();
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

test.for([
  ["amazon-bedrock", undefined, "aws.bedrock"],
  ["bedrock.anthropic.messages", undefined, "aws.bedrock"],
  ["google.generative-ai", undefined, "gcp.gemini"],
  ["google.vertex.chat", undefined, "gcp.vertex_ai"],
  ["vertex.anthropic.messages", undefined, "gcp.vertex_ai"],
  ["azure.responses", undefined, "azure.ai.openai"],
  ["mistral.chat", undefined, "mistral_ai"],
  ["xai.responses", undefined, "x_ai"],
  ["togetherai.chat", undefined, "togetherai"],
  ["openai-compatible", "localhost", "openai"],
  ["openai-compatible", "api.groq.com", "groq"],
  ["openai-compatible", "generativelanguage.googleapis.com", "gcp.gemini"],
  ["openai-compatible", "europe-west4-aiplatform.googleapis.com", "gcp.vertex_ai"],
  ["openai-compatible", "bedrock-runtime.us-east-1.amazonaws.com", "aws.bedrock"],
  ["openai-compatible", "mine.openai.azure.com", "azure.ai.openai"],
  ["openai-compatible", "mine.services.ai.azure.com", "azure.ai.inference"],
  ["anthropic", "api.deepseek.com", "deepseek"],
])("the provider %s at %s is called %s", ([provider, host, name]) => {
  const { attributes } = describeTurn(undefined, { "": { provider, host } });
  expect(attributes["gen_ai.provider.name"]).toBe(name);
});
