import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { Retryable } from "../../actors/model/model.ts";
import { ask, modelOnLoopback, toolNamed } from "../support/model-client.ts";
import { wholeStream } from "../support/model-server.ts";
import { failure, fixture } from "../support/project.ts";

// The fixtures are response bodies from llama.cpp b9222 serving SmolLM2, byte for byte. The name of
// one that is not a stream ends in its status.

const { server, connect } = await modelOnLoopback();

function recorded(name) {
  const body = readFileSync(fixture(`llama-cpp/${name}`));
  const status = Number(name.split(".").at(-1));
  if (!status) return wholeStream(body);
  return (response) => response.writeHead(status, { "content-type": "application/json" }).end(body);
}

async function replyTo(name, settings) {
  server.replyWith(recorded(name));
  return ask(await connect(undefined, settings));
}

test("a call's first piece holds its opening brace, and the usage comes with no choice", async () => {
  const { parts, finish, usage } = await replyTo("call.sse");
  expect([parts, finish]).toMatchObject([
    [{ name: "get_weather", args: { city: "Oslo" } }],
    "calls",
  ]);
  expect([parts[0].flaw, usage.inputTokens > 200]).toEqual([undefined, true]);
});

test("a call that the limit on output cuts off does not run, and is no sign of a full window", async () => {
  const { parts, overflow } = await replyTo("cut-in-call.sse", { maxOutputTokens: 16 });
  expect([parts[0].flaw, overflow]).toEqual([expect.stringContaining("cut off"), undefined]);
});

test("a reply that is cut off before a call's name is whole holds nothing at all", async () => {
  const reply = await replyTo("cut-before-call.sse", { maxOutputTokens: 10 });
  expect(reply).toMatchObject({ parts: [], finish: "length" });
});

test("a reply that reaches the end of the window says only `length`", async () => {
  expect((await replyTo("window-full.sse")).overflow).toMatchObject({ tokens: 512 });
});

test("a prompt that is too long is refused with a 400", async () => {
  expect((await failure(replyTo("too-long.400"))).code).toBe("context_full");
});

test.for(["killed.sse", "loading.503"])("a restart gives %s, which is retried", async (name) => {
  expect(await failure(replyTo(name))).toBeInstanceOf(Retryable);
});

test("a pattern with no ^ and $ fails the whole request, and no tool is named", async () => {
  const taking = (code) => ({ type: "object", properties: { code } });
  const tools = [
    toolNamed("plain", taking({ type: "string" })),
    toolNamed("picky", taking({ type: "string", pattern: "\\d+" })),
  ];
  server.replyWith(recorded("pattern.400"), recorded("call.sse"));
  await ask(await connect(), undefined, { tools });
  expect(server.requests[1].body.tools.map((each) => each.function)).toMatchObject([
    { description: "", parameters: tools[0].input },
    { description: expect.stringContaining("pattern"), parameters: { properties: {} } },
  ]);
});
