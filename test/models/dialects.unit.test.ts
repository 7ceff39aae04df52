import { describe, expect, test } from "vitest";
import { dialects, presetsFor } from "../../actors/model/dialects.ts";
import { Retryable } from "../../actors/model/model.ts";
import {
  ask,
  assistant,
  callAndResult,
  modelOnLoopback,
  toolNamed,
  user,
} from "../support/model-client.ts";
import {
  callDelta,
  delta,
  errorReply,
  finish,
  refusal,
  sse,
  textReply,
  wholeStream,
} from "../support/model-server.ts";
import { failure } from "../support/project.ts";

// Each server here imitates what the source of a row in dialects.ts describes.

const { server, connect } = await modelOnLoopback();
const look = callDelta(0, "c1", "look", "{}");
const seen = { role: "tool", results: [{ name: "look", text: "Seen.", failed: false }] };
const lastBody = () => server.requests.at(-1).body;

test("every dialect names its source", () => {
  expect(dialects.filter(({ source }) => !/^https:\/\/\S+$/.test(source))).toEqual([]);
});

describe("reasoning goes back in the form in which it came", () => {
  const thinking = (text) => ({ type: "thinking", thinking: [{ type: "text", text }] });
  const text = (more) => ({ type: "reasoning.text", index: 0, ...more });
  const sealed = { type: "reasoning.encrypted", id: "c1", data: "U0lH", index: 0 };

  test.for([
    ["an empty field", [{ reasoning_content: "" }], { content: null, reasoning_content: "" }],
    ["a field called reasoning", [{ reasoning: "Hm" }], { content: null, reasoning: "Hm" }],
    [
      "parts of the content",
      [{ content: [thinking("H")] }, { content: [thinking("m")] }, { content: "So." }],
      { content: [thinking("Hm"), { type: "text", text: "So." }] },
    ],
    [
      "details, joined up to each signature",
      [
        text({ text: "H" }),
        text({ text: "m" }),
        text({ signature: "s" }),
        text({ text: "Ah" }),
        sealed,
      ].map((detail) => ({ reasoning: detail.text, reasoning_details: [detail] })),
      {
        content: null,
        reasoning: "HmAh",
        reasoning_details: [text({ text: "Hm", signature: "s" }), text({ text: "Ah" }), sealed],
      },
    ],
  ])("as %s, and to no other model", async ([, deltas, form]) => {
    server.replyWith(
      wholeStream(sse(...deltas.map(delta), look) + finish("tool_calls")),
      textReply("A"),
      textReply("B"),
    );
    // The reply goes through JSON, as it does when the model node has been killed.
    const reply = JSON.parse(JSON.stringify(await ask(await connect())));
    const history = [user("Go"), assistant(reply), seen];
    await ask(await connect(), history);
    expect(lastBody().messages[1]).toEqual({
      role: "assistant",
      tool_calls: expect.any(Array),
      ...form,
    });
    await ask(await connect(undefined, { model: "other" }), history);
    expect(JSON.stringify(lastBody())).not.toMatch(/reasoning|thinking/);
  });
});

describe("a model that takes over another's turn", () => {
  const history = [user("Go"), ...callAndResult("elsewhere", "x")];
  const unsigned = "skip_thought_signature_validator";
  const missing = "Function call is missing a thought_signature in functionCall parts.";

  test.for([
    [missing, (reply) => reply.tool_calls[0].extra_content?.google.thought_signature === unsigned],
    [missing, (reply) => reply.reasoning_details?.[0].data === unsigned],
    [
      "The `reasoning_content` in the thinking mode must be passed back.",
      (r) => r.reasoning_content,
    ],
    ["reasoning_content is missing in assistant tool call message", (r) => r.reasoning_content],
  ])("is given what %j asks for, from then on", async ([words, accepts]) => {
    const model = await connect();
    const rule = ({ messages }) => (accepts(messages[1]) ? textReply("A") : refusal(400, words));
    server.replyBy(rule);
    await ask(model, history);
    server.replyBy(rule);
    await ask(model, history);
    expect(server.requests).toHaveLength(1);
  });

  test("is given a placeholder at once if it is Gemini 3, which keeps its own signatures", async () => {
    const model = await connect(undefined, { model: "gemini-3-pro" });
    const signed = {
      id: "c1",
      function: { name: "look" },
      extra_content: { google: { thought_signature: "own" } },
    };
    server.replyWith(
      wholeStream(sse(delta({ tool_calls: [signed] })) + finish("stop")),
      textReply("A"),
    );
    await ask(model, [...history, assistant(await ask(model, history)), seen]);
    const calls = lastBody().messages.flatMap((each) => each.tool_calls ?? []);
    expect(calls.map((each) => each.extra_content.google.thought_signature)).toEqual([
      unsigned,
      "own",
    ]);
  });
});

test("presets follow the host and the model's name", () => {
  expect(presetsFor("openai-compatible api.openai.com gpt-5")).toEqual(["outputLimitName"]);
  expect(presetsFor("openai-compatible team.openai.azure.com gpt-5")).toEqual(["outputLimitName"]);
  expect(presetsFor("openai-compatible openrouter.ai google/gemini-3-pro")).toEqual([
    "routedSignatures",
  ]);
  expect(presetsFor("openai-compatible api.groq.com deepseek-r1")).toEqual([]);
});

test.for([
  ["temperature", "Unsupported value: 'temperature' does not support 0.2", {}],
  ["stream_options", "Extra inputs are not permitted: body.stream_options", {}],
  [
    "max_tokens",
    "Use of 'max_tokens' is unsupported. Use 'max_completion_tokens'.",
    { max_completion_tokens: 9 },
  ],
  ["response_format", "This response_format type is unavailable now", {}],
])("a refused %s is left out", async ([field, words, instead]) => {
  server.replyBy((body) => (field in body ? refusal(400, words) : textReply("{}")));
  const model = await connect(undefined, { temperature: 0.2, maxOutputTokens: 9 });
  const reasons = [];
  await ask(model, undefined, {
    schema: { type: "object" },
    onRestart: (why) => reasons.push(why),
  });
  expect([lastBody(), reasons]).toMatchObject([instead, [expect.stringContaining(words)]]);
});

describe("Anthropic's options", () => {
  const record = { type: "object", additionalProperties: { type: "number" } };

  test("add to the SDK's output_config", async () => {
    server.replyWith(textReply("{}", "anthropic"));
    const options = { output_config: { effort: "low" } };
    const schema = { type: "object", properties: { a: { type: "number" } } };
    await ask(await connect("anthropic", { model: "claude-opus-4-6", options }), undefined, {
      schema,
    });
    expect(lastBody().output_config).toMatchObject({
      effort: "low",
      format: { type: "json_schema" },
    });
  });

  test("never leave a forced tool beside budgeted thinking", async () => {
    server.replyWith(textReply('{"a":1}', "anthropic"));
    const options = { thinking: { type: "enabled", budget_tokens: 2000 } };
    const schema = { type: "object", properties: { scores: record } };
    const { parts } = await ask(await connect("anthropic", { options }), undefined, { schema });
    expect([server.requests.length, lastBody().tool_choice, parts[0].text]).toEqual([
      1,
      undefined,
      '{"a":1}',
    ]);
  });
});

const limited = (message, more, headers) =>
  errorReply(429, { error: { message, ...more } }, headers);

test.for([
  [
    "RetryInfo in a list",
    errorReply(429, [{ error: { message: "No", details: [{ retryDelay: "45.5s" }] } }]),
    45_500,
  ],
  ["a sentence", limited("Please try again in 1m2.5s. Visit our site."), 62_500],
  ["milliseconds", limited("Please try again in 644ms."), 644],
  ["words", limited("Please retry after 33 seconds."), 33_000],
  [
    "a limit's own header",
    limited("No", {}, { "x-ratelimit-remaining-tokens": "0", "x-ratelimit-reset-tokens": "6s" }),
    6000,
  ],
  ["Retry-After, before all else", limited("Try again in 9s", {}, { "retry-after": "2" }), 2000],
  [
    "an error in the stream",
    wholeStream(sse({ error: { code: 429, message: "Try again in 3s" } })),
    3000,
  ],
  [
    "a time that has passed",
    limited("No", { metadata: { headers: { "X-RateLimit-Reset": "1700000000000" } } }),
    0,
  ],
  ["nothing", limited("Try again in a while."), undefined],
])("a wait is read from %s", async ([, reply, afterMs]) => {
  server.replyWith(reply);
  const error = await failure(ask(await connect()));
  expect([error instanceof Retryable, error.afterMs]).toEqual([true, afterMs]);
});

const counts = { prompt_tokens: 100, completion_tokens: 10 };

test.for([
  [
    "a total that includes thinking",
    { usage: { ...counts, total_tokens: 5110 } },
    { outputTokens: 5010, reasoningTokens: 5000 },
  ],
  ["the choice", { choices: [{ usage: counts }] }, {}],
  ["Groq's own field", { choices: null, x_groq: { usage: counts }, error: null }, {}],
  [
    "DeepSeek's count of cached tokens",
    { usage: { ...counts, prompt_cache_hit_tokens: 64 } },
    { cachedInputTokens: 64 },
  ],
  [
    "counts that leave out the cached tokens",
    { usage: { ...counts, prompt_tokens_details: { cached_tokens: 900, cache_write_tokens: 50 } } },
    { inputTokens: 1050, cachedInputTokens: 900, cacheWriteTokens: 50 },
  ],
])("usage is read from %s", async ([, chunk, more]) => {
  server.replyWith(
    wholeStream(`data: ping\n\n${sse(delta({ content: "A" }), chunk)}${finish("stop")}`),
  );
  expect((await ask(await connect())).usage).toEqual({
    inputTokens: 100,
    outputTokens: 10,
    ...more,
  });
});

const upstream = {
  code: 400,
  message: "Provider returned error",
  metadata: { raw: '{"error":{"message":"No tools here"}}' },
};

test.for([
  [
    "a gateway's metadata",
    errorReply(400, { error: upstream }),
    /Provider returned error: No tools here\./,
  ],
  ["the same in a stream", wholeStream(sse({ error: upstream })), /\(400\).*No tools here\./],
  [
    "a JSON body with the status 200",
    errorReply(200, { error: upstream }),
    /\(400\).*No tools here\./,
  ],
  ["nowhere, if such a body is no error", errorReply(200, { choices: [] }), /not a stream/],
  ["a list", errorReply(400, [{ error: { message: "Bad turn" } }]), /\(400\): Bad turn\.$/],
  [
    "a bare string in a stream",
    wholeStream(sse({ error: "Out of memory" })),
    /failed: Out of memory/,
  ],
  [
    "Groq's own field",
    wholeStream(sse({ choices: [], x_groq: { error: "over_capacity" } }) + finish("stop")),
    /over_capacity/,
  ],
])("a reason is read from %s", async ([, reply, reason]) => {
  server.replyWith(reply);
  await expect(ask(await connect())).rejects.toThrow(reason);
});

describe("a tool whose schema the provider refuses", () => {
  const odd = { type: "object", properties: { code: { type: "string", pattern: "(?<=x)" } } };
  const tools = [toolNamed("first"), toolNamed("odd", odd), toolNamed("third")];
  const offered = (body) => body.tools.map((each) => each.function);
  const hasPattern = (body) => offered(body).some(({ parameters }) => parameters.properties.code);

  test.for([
    "Invalid schema for function 'odd': '(?<=x)' is not a 'regex'.",
    "tools.1.custom.input_schema: JSON schema is invalid.",
    'Unknown name "pattern" at tools[0].function_declarations[1].parameters',
  ])("is offered with the schema in its description, after %j", async (words) => {
    server.replyBy((body) => (hasPattern(body) ? refusal(400, words) : textReply("A")));
    await ask(await connect(), undefined, { tools });
    const descriptions = offered(lastBody()).map(({ description }) => description);
    expect(descriptions).toEqual(["", expect.stringContaining("(?<=x)"), ""]);
  });

  test("is not confused with a model that wrote bad arguments", async () => {
    const message = "Invalid arguments for tool 'odd': they do not match the schema";
    server.replyWith(errorReply(400, { error: { code: "tool_use_failed", message } }));
    expect(await failure(ask(await connect(), undefined, { tools }))).toBeInstanceOf(Retryable);
    expect(server.requests).toHaveLength(1);
  });

  test("spoils no request when the provider does not say which it is", async () => {
    server.replyBy((body) =>
      hasPattern(body) ? refusal(500, "JSON schema conversion failed") : textReply("A"),
    );
    await ask(await connect(), undefined, { tools });
    expect(offered(lastBody())).toHaveLength(3);
  });

  test("is left out if it is refused in any form, until its schema changes", async () => {
    const model = await connect();
    const hasOdd = (body) => offered(body).some(({ name }) => name === "odd");
    server.replyBy((body) =>
      hasOdd(body) ? refusal(400, "Bad schema for function 'odd'") : textReply("A"),
    );
    await ask(model, undefined, { tools });
    await ask(model, undefined, { tools });
    expect(server.requests.map(({ body }) => body.tools.length)).toEqual([3, 3, 2, 2]);
    server.replyWith(textReply("A"));
    await ask(model, undefined, { tools: [toolNamed("odd")] });
    expect(hasOdd(lastBody())).toBe(true);
  });
});
