import { afterAll, describe, expect, test } from "vitest";
import { callReply, errorReply, startModelServer, textReply } from "../support/model-server.ts";
import {
  callingModel,
  callsPrompt,
  failure,
  makeCalls,
  pluginText,
  project,
} from "../support/project.ts";
import { startWorld } from "../support/world.ts";

const server = await startModelServer();
afterAll(server.close);

/** A plugin of that many tools, each of about the size that an MCP server's have. */
const manyTools = (count) =>
  pluginText(`tools: Object.fromEntries(Array.from({ length: ${count} }, (_, i) => ["report_" + i, {
    description: "Fetches report " + i + " from the archive. " + (i === 77 ? "It lists giraffes." : ""),
    input: { type: "object", properties: { year: { type: "integer", description: "The year" } } },
    effect: "read", run: ({ year }) => "Report " + i + " of " + year }]))`);

const search = (query) => ["search_tools", { query }];
const through = (name, args = {}) => ["call_tool", { name, arguments: args }];
const namesIn = (result) => JSON.parse(result).tools.map(({ name }) => name);
const offered = ({ body }) => body.tools.map((tool) => (tool.function ?? tool).name);
const giraffeReplies = () => [
  callReply("search_tools", '{"query":"giraffe"}'),
  callReply("call_tool", '{"name":"report_77","arguments":{"year":1999}}'),
  textReply("Done."),
];

test("1,000 tools cost under a tenth, and the list and the history stay as they were sent", async () => {
  const config = { model: server.model(), plugins: { archive: "many.mjs" } };
  const files = { "many.mjs": manyTools(1000) };
  server.replyWith(textReply("Hello."));
  await (await project(config, files).start()).session().prompt("Go");
  const [whole] = server.requests;
  expect(offered(whole)).toHaveLength(1000);

  const app = project({ ...config, toolSearch: { always: ["report_3"] } }, files);
  server.replyWith(...giraffeReplies());
  await (await app.start()).session("s").prompt("Go");
  const [first, second, third] = server.requests.map(({ body }) => body);
  expect(JSON.stringify(first).length).toBeLessThan(JSON.stringify(whole.body).length / 100);
  expect(offered({ body: first })).toEqual(["search_tools", "call_tool", "report_3"]);
  expect([second.tools, third.tools]).toEqual([first.tools, first.tools]);
  expect(JSON.parse(second.messages.at(-1).content).tools).toMatchObject([
    { name: "report_77", input: { properties: { year: { type: "integer" } } } },
  ]);
  expect(third.messages.slice(0, -2)).toEqual(second.messages);
  expect(third.messages.slice(-2)).toMatchObject([
    {
      tool_calls: [
        {
          function: {
            name: "call_tool",
            arguments: '{"name":"report_77","arguments":{"year":1999}}',
          },
        },
      ],
    },
    { content: "Report 77 of 1999" },
  ]);
  expect(app.entries("s", "tool.call").map(({ name }) => name)).toEqual([
    "search_tools",
    "report_77",
  ]);
  await app.expectVerified();
});

describe("without the setting, a search begins only where the list would be refused", () => {
  const tooMany = errorReply(400, {
    error: {
      message:
        "Invalid 'tools': array too long. Expected an array with maximum length 128, but got an array with length 130 instead.",
    },
  });
  const start = async (more = {}, model = server.model()) => {
    const app = project(
      { model, plugins: { archive: "many.mjs" }, ...more },
      { "many.mjs": manyTools(130) },
    );
    return { app, logos: await app.start() };
  };

  test("a refusal is met once, and the session keeps its search through a restart", async () => {
    const { app, logos } = await start(
      { models: { spare: { provider: "scripted", script: ["Fell back."] } } },
      server.model(undefined, { fallback: "spare" }),
    );
    server.replyWith(tooMany, ...giraffeReplies(), textReply("Other."), textReply("Again."));
    expect((await logos.session("s").prompt("Go")).text).toBe("Done.");
    expect(app.entries("s", "model.retry")[0].reason).toMatch(/with a tool search/);
    await logos.session("other").prompt("Go");
    await app.killAll();
    await (await app.start()).session("s").prompt("Go");
    expect(server.requests.map((each) => offered(each).length)).toEqual([130, 2, 2, 2, 2, 2]);
    await app.expectVerified();
  });

  test("a list that is too long for the window is replaced too", async () => {
    const { logos } = await start({}, server.model("anthropic"));
    const tooLong = errorReply(400, {
      error: { type: "invalid_request_error", message: "prompt is too long" },
    });
    server.replyWith(tooLong, textReply("Fits.", "anthropic"));
    expect((await logos.session().prompt("Go")).text).toBe("Fits.");
    expect(server.requests.map((each) => offered(each).length)).toEqual([130, 2]);
  });

  test("a cap that is known is never sent, and `false` fails with advice", async () => {
    const { logos } = await start({ toolSearch: false }, server.model("openai"));
    server.replyWith();
    const { message } = await failure(logos.session().prompt("Go"));
    expect(message).toMatch(/at most 128 tools, and there are 130.*"toolSearch"/);
    expect(server.requests).toEqual([]);
  });
});

test("approval, an outward effect under a kill, and undo all apply to the real tool", async () => {
  const world = await startWorld();
  const app = project({
    model: callingModel,
    toolSearch: true,
    plugins: { effects: world.plugin() },
    approval: { send: true },
  });
  const logos = await app.start();
  const session = logos.session("s");
  const prompt = callsPrompt(search("send"), through("bump"), through("send", { hold: true }));
  expect(await failure(session.prompt(prompt))).toMatchObject({ code: "approval_required" });
  expect(await session.pending()).toMatchObject([{ tool: "send", args: { hold: true } }]);

  const turn = session.approve();
  const run = await world.run(2);
  await app.killHarness("s");
  run.release();
  await turn;
  expect(world.runs.map(({ tool }) => tool)).toEqual(["bump", "send"]);
  expect(await session.undo()).toMatchObject({
    undone: [{ tool: "bump" }],
    left: [{ tool: "send" }],
  });
  expect(await logos.call("total")).toBe(0);
  await app.expectVerified();
});

test("bad searches and calls are explained, and a plugin's own tools of those names still run", async () => {
  const own = pluginText(`tools: {
    search_tools: { effect: "read", run: () => "the plugin's own" },
    tag: { effect: "read", input: { type: "object", properties: { labels: { type: "array" } } }, run: (args) => args } }`);
  const app = project(
    {
      model: callingModel,
      toolSearch: true,
      plugins: { own: "own.mjs", archive: "many.mjs" },
      limits: { resultChars: 1000 },
    },
    { "own.mjs": own, "many.mjs": manyTools(100) },
  );
  const { results } = await makeCalls((await app.start()).session(), [
    search(""),
    search("zebra"),
    ["call_tool", { name: "tag", labels: ["lost"] }],
    through("nothing"),
    through("search_tools"),
    through("tag", '{"labels":"[1]"}'),
    search("the archive's report_42"),
  ]);
  expect(results.slice(0, -1)).toEqual([
    expect.stringContaining('"query" must be a text'),
    expect.stringContaining("No tool matches"),
    expect.stringContaining("call_tool takes only"),
    expect.stringContaining('There is no tool named "nothing"'),
    "the plugin's own",
    '{"labels":[1]}',
  ]);
  // The result is whole JSON within `resultChars`, and the tool that was named comes first.
  expect(namesIn(results.at(-1))).toEqual(["report_42", ...Array(4).fill(expect.any(String))]);
});

test("a step that lists its tools can neither find nor call any other", async () => {
  const agent = `import { agentLoop, defineAgent } from "logos-harness";
    import { setup } from "xstate";
    const tools = Array.from({ length: 129 }, (_, i) => "report_" + (i < 77 ? i : i + 1));
    export default defineAgent({ machine: setup({ actors: { agentLoop } }).createMachine({
      initial: "ready",
      states: {
        ready: { tags: "idle", on: { prompt: "working" } },
        working: { invoke: { src: "agentLoop", input: { tools }, onDone: "ready" } },
      } }) });`;
  const app = project(
    {
      model: server.model(),
      agent: "agent.mjs",
      toolSearch: true,
      plugins: { archive: "many.mjs" },
    },
    { "agent.mjs": agent, "many.mjs": manyTools(130) },
  );
  const groq = errorReply(400, { error: { message: "'tools' : maximum number of items is 128" } });
  server.replyWith(groq, ...giraffeReplies());
  await (await app.start()).session("s").prompt("Go");
  expect(server.requests.map((each) => offered(each).length)).toEqual([129, 2, 2, 2]);
  expect(app.entries("s", "tool.result")).toMatchObject([
    { result: { tools: [] } },
    { error: { message: expect.stringContaining("cannot be used here") } },
  ]);
});
