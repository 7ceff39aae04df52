import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import {
  apiKey,
  callDelta,
  delta,
  finish,
  openStream,
  refusal,
  sse,
  startModelServer,
  textReply,
  wholeStream,
} from "../support/model-server.ts";
import { expectFailure, fixture, Project, project } from "../support/project.ts";
import { expectAcceptable } from "../support/providers/imitation.ts";

const plugins = { awkward: fixture("awkward.mjs") };

describe("an OpenAI-compatible server", () => {
  let server;
  let app;
  let logos;
  beforeAll(async () => {
    server = await startModelServer();
    app = new Project({ model: server.model("openai-compatible", { maxRetries: 2 }), plugins });
    logos = await app.start();
  });
  afterAll(async () => {
    await app.remove();
    server.close();
  });

  async function turn(...replies) {
    server.replyWith(...replies);
    const session = logos.session();
    const outcome = await session.prompt("Go").catch((error) => error);
    for (const request of server.requests) expectAcceptable(request);
    return { outcome, session, entries: (type) => app.entries(session.id, type) };
  }

  test("is asked again after 429 and 5xx, and no sooner than Retry-After says", async () => {
    const { outcome, entries } = await turn(
      refusal(429, "Slow down", { "retry-after": "2" }),
      refusal(503, "Busy"),
      textReply("Here."),
    );
    expect(outcome.text).toBe("Here.");
    const [requested, backedOff] = entries("model.retry");
    expect(requested).toMatchObject({
      delayMs: 2000,
      reason: expect.stringContaining("429: Slow down"),
    });
    expect(backedOff.delayMs).toBeGreaterThanOrEqual(750);
    expect(server.requests[1].at - server.requests[0].at).toBeGreaterThan(1990);
  });

  test("that keeps failing ends the turn, and the next prompt works", async () => {
    const broken = refusal(500, "Broken", { "retry-after": "0" });
    const { outcome, session } = await turn(broken, broken, broken, textReply("Mended."));
    expect(outcome).toMatchObject({
      code: "model_failed",
      message: expect.stringMatching(/Broken.*3 tries/),
    });
    expect((await session.prompt("Again")).text).toBe("Mended.");
  });

  test("never has its key shown to a plugin or written to the home folder", async () => {
    await turn(refusal(401, `Bad key ${apiKey}`));
    expect(JSON.stringify(await logos.call("env"))).not.toContain(apiKey);
    const files = readdirSync(app.home, { recursive: true, withFileTypes: true });
    const paths = files
      .filter((file) => file.isFile())
      .map((file) => join(file.parentPath, file.name));
    // A session that goes idle meanwhile takes its WAL away.
    const leaks = (path) => !/-(wal|shm)$|\.new$/.test(path) && readFileSync(path).includes(apiKey);
    expect(paths.filter(leaks)).toEqual([]);
  });

  test.for([
    ["cut off before its arguments", "", "length", /cut off/],
    ["that is not JSON", "{n: 1}", "tool_calls", /not valid/],
  ])("is told of a call %s, which does not run", async ([, json, reason, message]) => {
    const reply = wholeStream(sse(callDelta(0, "a", "echo", json)) + finish(reason));
    const { entries } = await turn(reply, textReply("Sorry."));
    expect(entries("tool.call")[0].route).toBeUndefined();
    expect(server.requests[1].body.messages.at(-1).content).toMatch(message);
  });

  test.for([
    ["the same index", [0, 0, 0], ["a", "b", "c"]],
    ["no index", [], ["a", "b", "c"]],
    ["no index and no id", [], []],
    ["the same id", [0, 1, 2], ["a", "a", "a"]],
  ])("may send parallel calls with %s", async ([, indexes, ids]) => {
    const calls = ['{"n":1}', '{"n":2}', ""].map((json, i) =>
      callDelta(indexes[i], ids[i], json ? "echo" : "count", json),
    );
    const { entries } = await turn(
      wholeStream(sse(...calls) + finish("tool_calls")),
      textReply("Done."),
    );
    expect(entries("tool.call").map(({ args }) => args)).toEqual([{ n: 1 }, { n: 2 }, {}]);
    const shown = server.requests[1].body.messages.filter(({ role }) => role === "tool");
    expect(shown.map(({ content }) => content)).toEqual(['{"n":1}', '{"n":2}', "0"]);
  });

  test("may make up a tool's name without spoiling later requests", async () => {
    const reply = wholeStream(
      sse(callDelta(0, "a", "multi tool.use", "{}")) + finish("tool_calls"),
    );
    expect((await turn(reply, textReply("Oh."))).outcome.text).toBe("Oh.");
    expect(server.requests[1].body.messages.at(-1).content).toMatch(/no tool named.*double/);
  });

  async function halfSaid() {
    server.replyWith(openStream(sse(delta({ content: "One, " }))), textReply("One, two."));
    const { id, prompt } = logos.session();
    const pieces = [];
    const ended = prompt("Count", { onText: (piece) => pieces.push(piece) });
    await expect.poll(() => pieces).toEqual(["One, "]);
    expect(app.entries(id, "model.text")).toMatchObject([{ text: "One, " }]);
    return { id, ended, pieces };
  }

  test.for(["harness", "router"])("is paid once when the %s dies in mid-reply", async (victim) => {
    const { id, ended, pieces } = await halfSaid();
    await app.kill(victim === "harness" ? `session:${id}` : victim);
    server.requests[0].response.end(sse(delta({ content: "two." })) + finish("stop"));
    expect((await ended).text).toBe("One, two.");
    expect(pieces.join("")).toBe("One, two.");
    expect(server.requests).toHaveLength(1);
  });

  test("is asked the same thing again when the model node dies in mid-reply", async () => {
    const { ended, pieces } = await halfSaid();
    await app.kill("model");
    expect((await ended).text).toBe("One, two.");
    expect(pieces.join("")).toBe("One, two.");
    expect(server.requests[1].body).toEqual(server.requests[0].body);
    await app.expectVerified();
  });
});

async function served() {
  const server = await startModelServer();
  onTestFinished(server.close);
  return server;
}

test("a stream that stalls after its headers is given up and asked for again", async () => {
  const server = await served();
  server.replyWith(openStream(sse(delta({ content: "Hm" }))), textReply("Awake."));
  const app = project({ model: server.model("openai-compatible", { idleTimeoutMs: 1500 }) });
  const { stdout, stderr } = await app.logos("run", "Go");
  expect(stderr).toContain("The model sent nothing for 1500 ms");
  expect(stdout).toBe("Hm\nAwake.\n");
});

test("Anthropic's overload error inside a stream is retried", async () => {
  const server = await served();
  const overloaded = sse({
    type: "error",
    error: { type: "overloaded_error", message: "Overloaded" },
  });
  server.replyWith(
    wholeStream(overloaded),
    refusal(529, "Overloaded"),
    textReply("Here.", "anthropic"),
  );
  const app = project({ model: server.model("anthropic") });
  expect(await app.json("run", "Go")).toMatchObject({ text: "Here.", usage: { outputTokens: 1 } });
});

test.for(["openai-compatible", "anthropic"])(
  "options reach %s as they were written",
  async (provider) => {
    const server = await served();
    const options = { thinking: { type: "enabled", budget_tokens: 2048 }, top_k: 3 };
    server.replyWith(textReply("Here.", provider));
    await project({ model: server.model(provider, { options, maxOutputTokens: 4000 }) }).json(
      "run",
      "Go",
    );
    expect(server.requests[0].body).toMatchObject({ ...options, max_tokens: 4000 });
  },
);

test("a web page in place of a stream fails at once, and points at the address", async () => {
  const server = await served();
  server.replyWith((response) =>
    response.writeHead(200, { "content-type": "text/html" }).end("<p>Hi"),
  );
  expectFailure(
    await project({ model: server.model() }).logos("run", "Go"),
    1,
    /text\/html.*"baseUrl"/,
  );
  expect(server.requests).toHaveLength(1);
});

test("a key that is not set fails before anything is recorded or sent", async () => {
  const server = await served();
  const app = project({ model: server.model("anthropic", { apiKeyEnv: "NO_SUCH_KEY" }) });
  expectFailure(await app.logos("run", "Go"), 2, /error: .*NO_SUCH_KEY is not set/);
  expect(await app.json("sessions")).toEqual([]);
  expect(server.requests).toEqual([]);
});

test("a server that is not there is named in the error", async () => {
  const server = await served();
  const app = project({ model: server.model("openai-compatible", { maxRetries: 0 }) });
  server.close();
  expectFailure(await app.logos("run", "Go"), 1, /Cannot reach the model at 127\.0\.0\.1:\d+/);
});
