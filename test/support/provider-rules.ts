import { expect } from "vitest";
import { apiKey } from "./model-server.ts";

// What the providers' API references demand of a request. No live provider is asked.

const toolName = /^[\w-]{1,64}$/;

function openAi({ url, headers, body }) {
  expect(url).toBe("/v1/chat/completions");
  expect(headers.authorization).toBe(`Bearer ${apiKey}`);
  for (const tool of body.tools ?? []) {
    expect(tool).toMatchObject({
      type: "function",
      function: { name: expect.stringMatching(toolName), parameters: { type: "object" } },
    });
  }
  expect(body.tools).not.toEqual([]);
  const ids = [];
  let unanswered = [];
  for (const message of body.messages) {
    if (message.role === "tool") {
      expect(unanswered).toContain(message.tool_call_id);
      expect(message.content).toBeTypeOf("string");
      unanswered = unanswered.filter((id) => id !== message.tool_call_id);
      continue;
    }
    expect(unanswered).toEqual([]);
    expect(message.content || message.tool_calls?.length).toBeTruthy();
    for (const { id, type, function: called } of message.tool_calls ?? []) {
      expect([type, called.name]).toEqual(["function", expect.stringMatching(toolName)]);
      expect(JSON.parse(called.arguments)).toEqual(expect.any(Object));
      expect(id).toBeTruthy();
      expect(ids).not.toContain(id);
      ids.push(id);
      unanswered.push(id);
    }
  }
  expect(unanswered).toEqual([]);
  expect(body.messages.at(-1).role).toMatch(/^(user|tool)$/);
}

function anthropic({ url, headers, body }) {
  expect(url).toBe("/v1/messages");
  expect(headers).toMatchObject({ "x-api-key": apiKey, "anthropic-version": "2023-06-01" });
  expect(body.max_tokens).toBeGreaterThan(0);
  for (const tool of body.tools ?? []) {
    expect(tool).toMatchObject({
      name: expect.stringMatching(toolName),
      input_schema: { type: "object" },
    });
  }
  let asked = [];
  for (const [i, { role, content }] of body.messages.entries()) {
    const blocks = (type) => content.filter((block) => block.type === type);
    expect(role).toBe(i % 2 === 0 ? "user" : "assistant");
    expect(content).not.toEqual([]);
    // Every call is answered at the very start of the next message.
    expect(content.slice(0, asked.length).map((block) => block.tool_use_id)).toEqual(asked);
    expect(blocks("tool_result")).toHaveLength(asked.length);
    for (const { text } of blocks("text")) expect(text.trim()).not.toBe("");
    for (const { signature } of blocks("thinking")) expect(signature).toBeTruthy();
    if (blocks("thinking").length > 0) expect(content[0].type).toBe("thinking");
    for (const { id, input } of blocks("tool_use")) {
      expect([id, input]).toEqual([expect.stringMatching(/^[\w-]+$/), expect.any(Object)]);
    }
    asked = blocks("tool_use").map(({ id }) => id);
  }
  expect(body.messages.at(-1).role).toBe("user");
}

export function expectAcceptable(request, provider = "openai-compatible") {
  expect(request.body).toMatchObject({ stream: true, model: expect.any(String) });
  (provider === "anthropic" ? anthropic : openAi)(request);
}
