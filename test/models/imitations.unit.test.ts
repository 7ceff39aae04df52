// The provider suite is only as strict as its imitations, so this shows that each rule can refuse.
import { describe, expect, test } from "vitest";
import { apiKey } from "../support/model-server.ts";
import { wireFormats } from "../support/providers/imitation.ts";
import { type Body, findBrokenRule, type Request } from "../support/providers/wire-format.ts";

interface Cases {
  /** A request that is accepted, after one round of reasoning and a call. */
  good: Request;
  /** For each rule, a change that makes the good request break it. */
  breaks: Record<string, (body: Body, request: Request) => unknown>;
}

const issued = new Map([
  ["signed", undefined],
  ["call_1", "Hm."],
  ["fc_1", "rs_1"],
]);
const schema = () => ({ type: "object", properties: { n: { type: "number" } } });
const set = Object.assign;
const marker = { cache_control: { type: "ephemeral" } };

const address = (_, request) => set(request, { url: `/v1${request.url}` });
const key = (_, request) => set(request, { headers: {} });
const model = (body) => set(body, { model: "typo" });

const openAiBreaks = (functionIn: (body: Body) => Body): Cases["breaks"] => ({
  address,
  key,
  model,
  "long cache key": (body) => set(body, { prompt_cache_key: "k".repeat(65) }),
  "too many tools": (body) => set(body, { tools: Array(129).fill(body.tools[0]) }),
  "tool name": (body) => set(functionIn(body), { name: "a.b" }),
  "tool schema": (body) => set(functionIn(body), { parameters: { anyOf: [schema()] } }),
  "strict schema": (body) =>
    set(functionIn(body), {
      strict: true,
      parameters: { ...schema(), additionalProperties: false },
    }),
});

const chatCompletions: Cases = {
  good: {
    url: "/v1/chat/completions",
    headers: { authorization: `Bearer ${apiKey}` },
    body: {
      model: "test-model",
      tools: [{ type: "function", function: { name: "look", parameters: schema() } }],
      messages: [
        { role: "user", content: "Go" },
        {
          role: "assistant",
          reasoning_content: "Hm.",
          tool_calls: [
            { id: "call_1", type: "function", function: { name: "look", arguments: "{}" } },
          ],
        },
        { role: "tool", tool_call_id: "call_1", content: "Seen." },
      ],
    },
  },
  breaks: {
    ...openAiBreaks((body) => body.tools[0].function),
    "unknown parameter": (body) => set(body, marker),
    "empty tools": (body) => set(body, { tools: [] }),
    "empty message": ({ messages }) => set(messages[0], { content: "" }),
    "malformed call": ({ messages }) => set(messages[1].tool_calls[0].function, { arguments: "{" }),
    "call without result": ({ messages }) => messages.splice(2, 0, messages[0]),
    "result without call": ({ messages }) => messages.push(messages[2]),
    "last message": ({ messages }) => messages.push({ role: "assistant", content: "So" }),
    "reasoning left out": ({ messages }) => delete messages[1].reasoning_content,
  },
};

const responses: Cases = {
  good: {
    url: "/v1/responses",
    headers: { authorization: `Bearer ${apiKey}` },
    body: {
      model: "gpt-5",
      store: false,
      tools: [{ type: "function", name: "look", parameters: schema() }],
      input: [
        { role: "user", content: [{ type: "input_text", text: "Go" }] },
        { type: "reasoning", id: "rs_1", summary: [], encrypted_content: "signed" },
        { type: "function_call", id: "fc_1", call_id: "c", name: "look", arguments: "{}" },
        { type: "function_call_output", call_id: "c", output: "Seen." },
      ],
    },
  },
  breaks: {
    ...openAiBreaks((body) => body.tools[0]),
    "unknown parameter": (body) => set(body, { max_tokens: 100 }),
    temperature: (body) => set(body, { temperature: 0 }),
    "type of content": ({ input }) => set(input[0], { role: "assistant" }),
    "form of an id": ({ input }) => set(input[2], { id: "call_1" }),
    "reasoning without summary": ({ input }) => delete input[1].summary,
    "item not stored": ({ input }) => input.splice(1, 1, { type: "item_reference", id: "rs_1" }),
    "foreign encrypted content": ({ input }) => set(input[1], { encrypted_content: "other" }),
    "item without its reasoning": ({ input }) => input.splice(1, 1),
    "reasoning without its following item": ({ input }) => input.splice(2, 2, input[0]),
    "repeated item": ({ input }) => input.splice(1, 0, input[1]),
    "call without output": ({ input }) => input.pop(),
    "output without call": ({ input }) => input.splice(1, 2),
  },
};

const anthropic: Cases = {
  good: {
    url: "/v1/messages",
    headers: { "x-api-key": apiKey, "anthropic-version": "2023-06-01" },
    body: {
      model: "claude-sonnet-4-6",
      max_tokens: 2000,
      thinking: { type: "enabled", budget_tokens: 1024 },
      tools: [{ name: "look", input_schema: schema(), ...marker }],
      system: [{ type: "text", text: "Be brief.", ...marker }],
      messages: [
        { role: "user", content: [{ type: "text", text: "Go" }] },
        {
          role: "assistant",
          content: [
            { type: "thinking", thinking: "Hm.", signature: "signed" },
            { type: "tool_use", id: "c", name: "look", input: {} },
          ],
        },
        { role: "user", content: [{ type: "tool_result", tool_use_id: "c", ...marker }] },
      ],
    },
  },
  breaks: {
    address,
    key,
    model,
    version: (_, { headers }) => delete headers["anthropic-version"],
    "unknown parameter": (body) => set(body, { prompt_cache_key: "k" }),
    "output limit": (body) => set(body, { max_tokens: 1024 }),
    "forced tool with thinking": (body) => set(body, { tool_choice: { type: "any" } }),
    "malformed tool": ({ tools }) => set(tools[0], { name: "a.b" }),
    "order of roles": ({ messages }) => messages.shift(),
    "empty message": ({ messages }) => set(messages[0], { content: [] }),
    "too many breakpoints": ({ system }) => system.push(system[0], system[0]),
    "breakpoint on thinking": ({ messages }) => set(messages[1].content[0], marker),
    "breakpoint on empty text": ({ system }) => set(system[0], { text: "" }),
    "blank text": ({ messages }) => set(messages[0].content[0], { text: " " }),
    "foreign signature": ({ messages }) => set(messages[1].content[0], { signature: "other" }),
    "malformed call": ({ messages }) => set(messages[1].content[1], { id: "look:0" }),
    "thinking after another block": ({ messages }) => messages[1].content.reverse(),
    "turn without thinking": ({ messages }) => messages[1].content.shift(),
    "call without result": ({ messages }) => messages[2].content.unshift(messages[0].content[0]),
    "result without call": ({ messages }) =>
      set(messages[1].content[1], { type: "text", text: "So" }),
    "thinking at the end": ({ messages }) => messages[1].content.pop(),
  },
};

const geminiUrl = (name) => `/v1beta/models/${name}:streamGenerateContent?alt=sse`;
const declarations = ({ tools }) => tools[0].functionDeclarations;
const argument = (body) => declarations(body)[0].parameters.properties.n;
const onOlderModel = (change) => (body, request) => {
  request.url = geminiUrl("gemini-2.5-flash");
  change(body);
};
const asksForJson = (body) =>
  set(body, { generationConfig: { responseMimeType: "application/json" } });

const gemini: Cases = {
  good: {
    url: geminiUrl("gemini-3-pro-preview"),
    headers: { "x-goog-api-key": apiKey },
    body: {
      tools: [{ functionDeclarations: [{ name: "look", parameters: schema() }] }],
      contents: [
        { role: "user", parts: [{ text: "Go" }] },
        {
          role: "model",
          parts: [
            { functionCall: { name: "look", args: { n: 1 } }, thoughtSignature: "signed" },
            { functionCall: { name: "look", args: { n: 2 } } },
          ],
        },
        {
          role: "user",
          parts: [1, 2].map((n) => ({ functionResponse: { name: "look", response: { n } } })),
        },
      ],
    },
  },
  breaks: {
    address,
    key,
    model: (_, request) => set(request, { url: geminiUrl("typo") }),
    "unknown field": (body) => set(body, { generationConfig: { max_tokens: 100 } }),
    "schema keyword": (body) => set(argument(body), { const: 1 }),
    "list of types": (body) => set(argument(body), { type: ["number", "null"] }),
    "array without items": (body) => set(argument(body), { type: "array" }),
    "function name": (body) => set(declarations(body)[0], { name: "3d" }),
    "too many functions": (body) => declarations(body).push(...Array(512).fill({ name: "f" })),
    "functions with a JSON reply": onOlderModel(asksForJson),
    "no parts": ({ contents }) => contents[0].parts.pop(),
    "empty text": ({ contents }) => contents[1].parts.push({ text: "" }),
    roles: ({ contents }) => contents.push({ role: "model", parts: [{ text: "So" }] }),
    "call out of turn": ({ contents }) => contents.shift(),
    "response out of turn": ({ contents }) => contents.splice(2, 0, contents[0]),
    "count of responses": ({ contents }) => contents[2].parts.pop(),
    "image inside a response": onOlderModel(({ contents }) =>
      set(contents[2].parts[0].functionResponse, { parts: [{ inlineData: {} }] }),
    ),
    "foreign signature": ({ contents }) => set(contents[1].parts[0], { thoughtSignature: "other" }),
    "missing signature": ({ contents }) => contents[1].parts.reverse(),
  },
};

const cases = {
  "openai-compatible": chatCompletions,
  openai: responses,
  anthropic,
  google: gemini,
};

function ruleBrokenBy(provider: string, change: Cases["breaks"][string]) {
  const request = structuredClone(cases[provider].good);
  change(request.body, request);
  return findBrokenRule(wireFormats[provider], request, issued)?.rule;
}

describe.for(Object.keys(wireFormats))("%s", (provider) => {
  test("accepts a good request", () => {
    expect(ruleBrokenBy(provider, () => {})).toBeUndefined();
  });

  test.for(Object.keys(wireFormats[provider].rules))("refuses: %s", (rule) => {
    expect(ruleBrokenBy(provider, cases[provider].breaks[rule])).toBe(rule);
  });
});

test("Gemini wants no signature from an earlier turn, or for an older model", () => {
  const unsign = ({ contents }) => delete contents[1].parts[0].thoughtSignature;
  const inEarlierTurn = (body) => unsign(body) && body.contents.push(body.contents[0]);
  const broken = [inEarlierTurn, onOlderModel(unsign)].map((each) => ruleBrokenBy("google", each));
  expect(broken).toEqual([undefined, undefined]);
});

/** Returns a prompt of `length` blocks of 500 tokens each, with breakpoints on some. */
const prompt = (length: number, ...breakpoints: number[]) =>
  Array.from({ length }, (_, i) => ({
    json: String(i).padEnd(2000),
    isBreakpoint: breakpoints.includes(i + 1),
  }));

test("Anthropic's cache holds only what ends in a breakpoint, and looks 20 blocks back", () => {
  const cache = wireFormats.anthropic.createCache();
  const prompts = [prompt(2, 2), prompt(5), prompt(5, 4), prompt(23, 23), prompt(43, 43)];
  expect(prompts.map(cache)).toEqual([
    { cached: 0, written: 0 },
    { cached: 0, written: 0 },
    { cached: 0, written: 2000 },
    { cached: 2000, written: 9500 },
    { cached: 0, written: 21_500 },
  ]);
});

test.for([
  ["openai", [0, 4992, 1408]],
  ["google", [0, 5000, 0]],
])("the cache of %s serves a common prefix that is long enough", ([provider, cached]) => {
  const cache = wireFormats[provider].createCache();
  const prompts = [prompt(10), prompt(12), prompt(12).with(3, { json: "changed" })];
  expect(prompts.map((blocks) => cache(blocks).cached)).toEqual(cached);
});
