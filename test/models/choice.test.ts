import { expect, onTestFinished, test } from "vitest";
import { start } from "../../runtime/index.ts";
import { chartProject, go, keptBy } from "../support/chart.ts";
import {
  delta,
  finish,
  refusal,
  sse,
  startModelServer,
  textReply,
  wholeStream,
} from "../support/model-server.ts";
import { expectFailure, failure, project, scripted } from "../support/project.ts";
import { expectAcceptable } from "../support/providers/imitation.ts";

async function provider() {
  const server = await startModelServer();
  onTestFinished(() => server.close());
  return server;
}

test("a step chooses its model and system text, and a model that fails falls back", async () => {
  const server = await provider();
  const version2 = `export default { specificationVersion: "v2", provider: "own", modelId: "old",
    doStream: async ({ providerOptions }) => ({ stream: ReadableStream.from([
      { type: "text-delta", id: "t", delta: providerOptions.own.say },
      { type: "finish", finishReason: "stop", usage: { inputTokens: 7, outputTokens: 2 } }]) }) };`;
  const models = {
    big: server.model("anthropic", { maxRetries: 0, fallback: "small" }),
    small: server.model("openai-compatible", { maxRetries: 0, fallback: "own" }),
    own: { provider: "module", path: "own.js", options: { own: { say: "From code." } } },
  };
  const { app } = await chartProject(
    { model: "big", models, system: "Usual." },
    { "own.js": version2 },
  );
  const session = (await app.start()).session("s");
  const asked = () => server.requests.map(({ body }) => body.model);

  server.replyWith(textReply("Small."));
  await session.prompt(go("asking", { model: "small", system: "Be brief.", tools: ["look"] }));
  expect(server.requests[0].body).toMatchObject({
    model: "test-model",
    messages: [{ role: "system", content: "Be brief." }, { role: "user" }],
    tools: [{ function: { name: "look" } }],
  });

  server.replyWith(refusal(529, "Overloaded"), refusal(401, "No such key"));
  expect(await session.prompt(go("asking"))).toEqual({
    text: "From code.",
    finish: "stop",
    usage: { inputTokens: 7, outputTokens: 2 },
  });
  expect(asked()).toEqual(["claude-haiku-4-5", "test-model"]);
  expect(app.entries("s", "model.retry")).toHaveLength(2);

  server.replyWith(refusal(400, "This model's maximum context length is 8192 tokens."));
  await session.prompt(go("asking", { model: "small", prompt: "Hello", history: false }));
  expect([await keptBy(session), asked()]).toMatchObject([
    [{ code: "context_full" }],
    ["test-model"],
  ]);
  await app.expectVerified();
});

test("names that lead nowhere, and a model that is not in a file, are refused with the cause", async () => {
  const model = (fallback) => ({ ...scripted("Hi"), fallback });
  const faults = [
    [{ model: "typo" }, /"model": "models" has no "typo"/],
    [{ model: model("typo") }, /"model.fallback": "models" has no "typo"/],
    [{ models: { a: model("b"), b: model("a") } }, /the fallbacks of "b" lead back to it/],
    [{ model: { doStream() {} } }, /process of its own.*provider: "module"/],
  ];
  for (const [config, message] of faults)
    expect((await failure(start(config))).message).toMatch(message);
  const app = project(
    { model: { provider: "module", path: "m.js" } },
    { "m.js": "export default {}" },
  );
  expectFailure(await app.logos("run", "Go"), 2, /must be a language model of AI SDK/);
});

test("structured output is asked for, checked against its schema, and kept out of the stream", async () => {
  const server = await provider();
  const agent = `import { defineAgent, steps } from "logos-harness";
    import { assign, setup } from "xstate";
    import { z } from "zod";
    const Rating = z.object({ stars: z.number().refine((n) => n <= 5), note: z.string().default("none") });
    const keep = { target: "ready", actions: assign(({ event }) => ({ kept: event.output ?? event.error })) };
    export default defineAgent({ machine: setup({ actors: { rate: steps.model.returning(Rating) } })
      .createMachine({ context: {}, initial: "ready", states: { ready: { on: { prompt: "rating" } },
        rating: { invoke: { src: "rate", onDone: keep, onError: keep } } } }) });`;
  const { app } = await chartProject(
    { model: server.model(), agent: "agent.ts" },
    { "agent.ts": agent },
  );
  const session = (await app.start()).session("s");
  const rated = async (reply) => {
    server.replyWith(textReply(reply));
    await session.prompt("Rate it", { onText: expect.unreachable });
    expectAcceptable(server.requests[0]);
    return keptBy(session);
  };
  expect(await rated('```json\n{"stars": 4}\n```')).toEqual({ stars: 4, note: "none" });
  const { response_format, tools } = server.requests[0].body;
  expect([response_format.json_schema, tools]).toMatchObject([
    { strict: false, schema: { required: ["stars"] } },
    undefined,
  ]);
  const wrong = (message) => ({ code: "invalid_output", message: expect.stringMatching(message) });
  expect(await rated('{"stars": 9}')).toEqual(wrong(/does not fit the schema: stars/));
  expect(await rated("Four stars!")).toEqual(wrong(/is not JSON/));
});

test("an image in a result reaches the models that accept images, and only those", async () => {
  const server = await provider();
  const png =
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg==";
  const camera = `export default { tools: { snap: { effect: "read", run: () => ({ shots: [
    { type: "image", data: "${png}", mimeType: "image/jpeg" }, { type: "image", data: "bm90IG9uZQ==" }] }) } } };`;
  const models = {
    sighted: server.model("openai-compatible", { images: true }),
    blind: server.model(),
    claude: server.model("anthropic"),
  };
  const { app } = await chartProject(
    { models, plugins: { camera: "camera.js" } },
    { "camera.js": camera },
  );
  const session = (await app.start()).session("s");
  const call = {
    index: 0,
    id: "c1",
    type: "function",
    function: { name: "snap", arguments: "{}" },
  };
  server.replyWith(
    wholeStream(sse(delta({ tool_calls: [call] })) + finish("tool_calls")),
    textReply("A dot."),
  );
  await session.prompt(go("looping", { model: "sighted" }));
  expectAcceptable(server.requests[1]);
  expect(server.requests[1].body.messages.slice(-2)).toMatchObject([
    {
      role: "tool",
      content: expect.stringMatching(/"\[image 1\]","\[image left out: it is not a PNG/),
    },
    {
      role: "user",
      content: [{ type: "text" }, { image_url: { url: `data:image/png;base64,${png}` } }],
    },
  ]);

  const sentTo = async (model, kind) => {
    server.replyWith(textReply("Yes.", kind));
    await session.prompt(go("asking", { model }));
    expectAcceptable(server.requests[0], kind);
    return JSON.stringify(server.requests[0].body);
  };
  expect(await sentTo("claude", "anthropic")).toContain(`"media_type":"image/png","data":"${png}"`);
  expect(await sentTo("blind", "openai-compatible")).not.toContain(png);
  await app.expectVerified();
});
