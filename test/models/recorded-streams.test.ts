import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { sse, startModelServer, textReply, wholeStream } from "../support/model-server.ts";
import { Project } from "../support/project.ts";
import { expectAcceptable } from "../support/providers/imitation.ts";
import { sharedData } from "../support/shared-data.ts";

const folder = sharedData("streams");
const files = folder ? readdirSync(folder).filter((file) => /\.(sse|chunks\.txt)$/.test(file)) : [];

/** Reads a recording by plain concatenation, with none of the code under test. */
function read(file) {
  const raw = readFileSync(join(folder, file), "utf8");
  const events = [...raw.matchAll(/^(?:data: )?(\{.*)$/gm)].map(([, line]) => JSON.parse(line));
  const provider = file.startsWith("anthropic") ? "anthropic" : "openai-compatible";
  const ending = provider === "anthropic" ? "" : "data: [DONE]\n\n";
  const said = { text: "", reasoning: "", signature: "" };
  const usage = {};
  const calls = [];
  for (const event of events) {
    const delta = event.delta ?? event.choices?.[0]?.delta ?? {};
    const counted = event.usage ?? event.message?.usage ?? {};
    said.text += delta.text ?? delta.content ?? "";
    said.reasoning += delta.thinking ?? delta.reasoning_content ?? "";
    said.signature += delta.signature ?? "";
    usage.inputTokens = counted.input_tokens ?? counted.prompt_tokens ?? usage.inputTokens;
    usage.outputTokens = counted.output_tokens ?? counted.completion_tokens ?? usage.outputTokens;
    const reasoned = counted.completion_tokens_details ?? counted.output_tokens_details ?? {};
    usage.reasoningTokens =
      reasoned.reasoning_tokens || reasoned.thinking_tokens || usage.reasoningTokens;
    usage.cachedInputTokens =
      counted.prompt_tokens_details?.cached_tokens || usage.cachedInputTokens;
    const { type, id, name } = event.content_block ?? {};
    if (type === "tool_use") calls.push({ id, name, json: "" });
    if (delta.partial_json) calls.at(-1).json += delta.partial_json;
    for (const { index, id, function: piece } of delta.tool_calls ?? []) {
      calls[index] ??= { id, name: piece.name, json: "" };
      calls[index].json += piece.arguments ?? "";
    }
  }
  return {
    file,
    provider,
    body: file.endsWith(".sse") ? raw : sse(...events) + ending,
    ...said,
    usage,
    calls: calls.map(({ id, name, json }) => ({ id, name, args: JSON.parse(json || "{}") })),
  };
}

/** Returns the assistant's message in a request, in the shape that `read` returns. */
function sentBack({ body }) {
  const { content, tool_calls, reasoning_content } = body.messages.find(
    (m) => m.role === "assistant",
  );
  const blocks = Array.isArray(content) ? content : [{ text: content ?? "" }];
  const joined = (field) => blocks.map((block) => block[field] ?? "").join("");
  return {
    text: joined("text"),
    reasoning: reasoning_content ?? joined("thinking"),
    signature: joined("signature"),
    calls:
      tool_calls?.map(({ id, function: f }) => ({
        id,
        name: f.name,
        args: JSON.parse(f.arguments),
      })) ??
      blocks
        .filter((b) => b.type === "tool_use")
        .map(({ id, name, input }) => ({ id, name, args: input })),
  };
}

const recordings = files.map(read);

test.skipIf(!folder)("the 14 recordings hold text, reasoning, signatures and calls", () => {
  const having = (field) => recordings.filter((each) => each[field].length > 0).length;
  expect(["body", "text", "reasoning", "signature", "calls"].map(having)).toEqual([14, 7, 4, 2, 9]);
});

describe.for([...new Set(recordings.map(({ provider }) => provider))])("%s", (provider) => {
  let server;
  let app;
  let logos;
  beforeAll(async () => {
    const names = [...new Set(recordings.flatMap(({ calls }) => calls.map(({ name }) => name)))];
    const plugin = `
      import { definePlugin, tool } from "logos-harness";
      const echo = (name) => [name, tool({ run: (args) => ({ ran: name, args }) })];
      export default definePlugin({ tools: Object.fromEntries(${JSON.stringify(names)}.map(echo)) });`;
    server = await startModelServer();
    const config = {
      model: server.model(provider),
      system: "Be brief.",
      plugins: { all: "all.mjs" },
    };
    app = new Project(config, { "all.mjs": plugin });
    logos = await app.start();
  });
  afterAll(async () => {
    await app.remove();
    server.close();
  });

  test.for(recordings.filter((each) => each.provider === provider))(
    "$file is recorded as it was said, and the follow-up is acceptable",
    async ({ file, body, text, reasoning, signature, calls, usage }) => {
      server.replyWith(wholeStream(body), textReply("Fine.", provider));
      const session = logos.session(file);
      let streamed = "";
      const first = await session.prompt("Hello", { onText: (piece) => (streamed += piece) });
      if (calls.length === 0) await session.prompt("And then?");

      const [reply] = app.entries(file, "model.reply");
      const parts = (type) => reply.parts.filter((part) => part.type === type);
      const prose = (type) =>
        parts(type)
          .map((part) => part.text)
          .join("");
      expect([prose("text"), prose("reasoning")]).toEqual([text, reasoning]);
      expect(parts("call")).toMatchObject(calls);
      expect(reply.usage).toEqual(usage);
      expect(reply.finish).toBe(
        calls.length > 0 ? "calls" : /length/.test(file) ? "length" : "stop",
      );
      expect(first.text).toBe(calls.length > 0 ? "Fine." : text);
      expect(streamed).toBe([text, calls.length > 0 && "Fine."].filter(Boolean).join("\n"));
      const results = app.entries(file, "tool.result").map(({ result }) => result);
      expect(results).toEqual(calls.map(({ name, args }) => ({ ran: name, args })));

      expect(server.requests).toHaveLength(2);
      for (const request of server.requests) expectAcceptable(request, provider);
      expect(sentBack(server.requests[1])).toEqual({ text, reasoning, signature, calls });
    },
  );
});
