import { InvalidPromptError } from "@ai-sdk/provider";
import { expect, onTestFinished, test, vi } from "vitest";
import { Retryable } from "../../actors/model/model.ts";
import { moduleModel } from "../../actors/model/provider/module-model.ts";
import {
  ask,
  assistant,
  callAndResult,
  modelOnLoopback,
  settings,
  user,
} from "../support/model-client.ts";
import { delta, finish, refusal, sse, textReply, wholeStream } from "../support/model-server.ts";
import { expectAcceptable } from "../support/providers/imitation.ts";

const { server, connect } = await modelOnLoopback();
const sent = (nth) => JSON.stringify(server.requests[nth].body);

const status = (code, error) => (response) =>
  response.writeHead(code).end(JSON.stringify({ type: "error", error }));
const inStream = (error) => wholeStream(sse({ type: "error", error }));
const perMinute = (requested) =>
  refusal(429, `Request too large on tokens per min (TPM): Limit 900, Requested ${requested}.`);
const openAi = "openai-compatible";

test.for([
  ["a conflict", "retry", openAi, refusal(409, "Busy")],
  [
    "a quota that may pass",
    "retry",
    openAi,
    status(429, { type: "insufficient_quota", message: "No" }),
  ],
  ["its own lack of credit", "retry", openAi, refusal(503, "credit_balance_exhausted")],
  [
    "a 500 that looks like a bad request",
    "retry",
    openAi,
    (response) => response.writeHead(500).end('{"type":"invalid_request_error"}'),
  ],
  [
    "a spend limit",
    "model_failed",
    "anthropic",
    status(429, {
      type: "rate_limit_error",
      message: "No",
      details: { error_code: "enforced_spend_limit_reached" },
    }),
  ],
  ["more than a minute's tokens", "context_full", openAi, perMinute(901)],
  ["more tokens than are left this minute", "retry", openAi, perMinute(500)],
  ["a model's token limit", "context_full", openAi, refusal(400, "Exceeded model token limit: 9")],
  [
    "a bad request as its stream opens",
    "model_failed",
    "anthropic",
    inStream({ type: "invalid_request_error", message: "No" }),
  ],
  ["a 402 in its stream", "model_failed", openAi, inStream({ code: 402, message: "No" })],
  ["a 502 in its stream", "retry", openAi, inStream({ code: 502, message: "No" })],
  [
    "an overflow that only a code in its stream names",
    "context_full",
    openAi,
    inStream({ code: "context_length_exceeded", message: "No" }),
  ],
  ["an error as its reason to finish", "retry", openAi, wholeStream(finish("error"))],
])("a provider that reports %s leads to %s", async ([, expected, provider, reply]) => {
  server.replyWith(reply);
  const error = await ask(await connect(provider)).catch((thrown) => thrown);
  expect(error instanceof Retryable ? "retry" : error.code).toBe(expected);
});

test("a request over a whole minute's tokens goes to the fallback, if there is one", async () => {
  server.replyWith(perMinute(901));
  const model = await connect(openAi, { fallback: "other" });
  await expect(ask(model)).rejects.toMatchObject({ code: "model_failed" });
});

test.for([
  ["'max_tokens' is not supported with this model. Use 'max_completion_tokens'.", /in "options"/],
])("the refusal %j says what to change", async ([text, advice]) => {
  server.replyWith(refusal(400, text));
  await expect(ask(await connect())).rejects.toThrow(advice);
});

const moduleOf = (doStream) =>
  moduleModel({ specificationVersion: "v3", doStream }, { ...settings, provider: "module" }, {});

test("a request that the SDK cannot make is not tried again", async () => {
  const model = moduleOf(() => Promise.reject(new InvalidPromptError({ message: "No" })));
  await expect(ask(model)).rejects.toMatchObject({ code: "model_failed" });
});

test("a secret in a module's env, or in the query of a baseUrl, is masked in an error", async () => {
  const doStream = () => Promise.reject(new Error("Bad token tok-0123456789"));
  const withEnv = { ...settings, env: { TOKEN: "${TOKEN}" } };
  const own = moduleModel(
    { specificationVersion: "v3", doStream },
    { ...withEnv, provider: "module" },
    {
      TOKEN: "tok-0123456789",
    },
  );
  await expect(ask(own)).rejects.toThrow("Bad token ${TOKEN}");
  server.replyWith(refusal(401, "Bad key key-0123456789"));
  const baseUrl = `${server.model().baseUrl}?key=key-0123456789`;
  await expect(ask(await connect(openAi, { baseUrl }))).rejects.toThrow("Bad key ${baseUrl}");
});

test("a call that the provider ran itself is not run again", async () => {
  const stream = [
    { type: "tool-call", toolCallId: "a", toolName: "mail", input: "{}", providerExecuted: true },
    { type: "finish", finishReason: { unified: "stop" }, usage: {} },
  ];
  expect((await ask(moduleOf(async () => ({ stream })))).parts).toEqual([]);
});

test("no call is run from a reply that the provider stopped", async () => {
  const call = { index: 0, id: "a", function: { name: "mail", arguments: '{"to":"b"}' } };
  server.replyWith(wholeStream(sse(delta({ tool_calls: [call] })) + finish("content_filter")));
  expect((await ask(await connect())).parts[0].flaw).toMatch(/not run/);
});

test("a setting that the SDK changes is logged, once", async () => {
  const log = vi.spyOn(console, "error").mockImplementation(() => {});
  onTestFinished(() => log.mockRestore());
  const model = await connect("anthropic", { temperature: 1.5 });
  server.replyWith(textReply("A", "anthropic"), textReply("B", "anthropic"));
  await ask(model);
  await ask(model);
  expect(log.mock.calls).toEqual([[expect.stringContaining("1.5")]]);
});

test("a provider gets its own ids as they came, and another's in the form that all take", async () => {
  const model = await connect();
  server.replyWith(textReply("A"), textReply("B"));
  const { origin } = await ask(model);
  await ask(model, [
    user("Go"),
    ...callAndResult(origin, "functions.look:0"),
    ...callAndResult("elsewhere", `chatcmpl-tool-${"f".repeat(32)}`),
  ]);
  expectAcceptable(server.requests[1]);
  expect(server.requests[1].body.messages.flatMap((each) => each.tool_call_id ?? [])).toEqual([
    "functions.look:0",
    expect.stringMatching(/^[a-z\d]{9}$/),
  ]);
});

test("a history that begins with a reply, or has a blank message, is acceptable", async () => {
  server.replyWith(textReply("A", "anthropic"));
  const reply = assistant({ origin: "", parts: [{ type: "text", text: "Hello." }] });
  await ask(await connect("anthropic"), [reply, user(" ")]);
  expectAcceptable(server.requests[0], "anthropic");
});

function thinking(signature) {
  return wholeStream(
    sse(
      { type: "message_start", message: { id: "m", usage: { input_tokens: 1, output_tokens: 0 } } },
      { type: "content_block_start", index: 0, content_block: { type: "thinking", thinking: "" } },
      { type: "content_block_delta", index: 0, delta: { type: "signature_delta", signature } },
      { type: "content_block_stop", index: 0 },
      { type: "content_block_start", index: 1, content_block: { type: "text", text: "" } },
      { type: "content_block_delta", index: 1, delta: { type: "text_delta", text: "So." } },
      { type: "content_block_stop", index: 1 },
      { type: "message_delta", delta: { stop_reason: "end_turn" }, usage: { output_tokens: 1 } },
      { type: "message_stop" },
    ),
  );
}

test("reasoning that is refused stays out, in a new process too, and later reasoning goes back", async () => {
  const bound = "messages.1.content.0: Invalid `signature` in `thinking` block.";
  server.replyWith(thinking("stale"), refusal(400, bound), thinking("fresh"), thinking("last"));
  const [history, reasons] = [[], []];
  for (const text of ["One", "Two", "Three"]) {
    history.push(user(text));
    history.push(
      assistant(
        await ask(await connect("anthropic"), history, { onRestart: (why) => reasons.push(why) }),
      ),
    );
  }
  expect([1, 2, 3].map((nth) => sent(nth).match(/stale|fresh|logos/g))).toEqual([
    ["stale"],
    null,
    ["fresh"],
  ]);
  expect(reasons).toEqual([expect.stringMatching(/Invalid `signature`.*without its earlier reas/)]);
});

test("an image that is refused stays out, and later ones are shown", async () => {
  const model = await connect();
  const showing = (data) => callAndResult("", "", [{ mediaType: "image/png", data }]);
  const history = [user("Go"), ...showing("TALL")];
  server.replyWith(
    refusal(400, "The image dimensions exceed 8000 pixels"),
    textReply("A"),
    textReply("B"),
  );
  history.push(assistant(await ask(model, history)), user("More"), ...showing("FINE"));
  await ask(model, history);
  expect([0, 1, 2].map((nth) => sent(nth).match(/TALL|FINE|Not every image/g))).toEqual([
    ["TALL"],
    ["Not every image"],
    ["Not every image", "FINE"],
  ]);
});

test("a server that wants turns to alternate is given that from then on", async () => {
  const model = await connect();
  const history = [user("Go"), user("Now"), ...callAndResult("", ""), user("Stop")];
  server.replyWith(
    refusal(400, "Unexpected role 'user' after role 'tool'"),
    textReply("A"),
    textReply("B"),
  );
  history.push(assistant(await ask(model, history)), user("More"));
  await ask(model, history);
  expect(server.requests[2].body.messages.map(({ role }) => role[0]).join("")).toBe("uauatauau");
});

test("a refusal that no adjustment ends is the call's failure", async () => {
  const images = [{ mediaType: "image/png", data: "TALL" }];
  server.replyWith(refusal(400, "Bad image"), refusal(400, "Bad image"), textReply("Too late."));
  const asking = ask(await connect(), [user("Go"), ...callAndResult("", "", images)]);
  await expect(asking).rejects.toMatchObject({ code: "model_failed" });
  expect(server.requests).toHaveLength(2);
});

test("a server that only resembles the Responses API is not retried, and the error names another", async () => {
  server.replyWith(wholeStream(sse({ type: "response.created", response: { id: "resp_1" } })));
  await expect(ask(await connect("openai"))).rejects.toMatchObject({
    code: "model_failed",
    message: expect.stringContaining('Use "provider": "openai-compatible"'),
  });
});

test.for([
  [true, [20, 10, 11]],
  [false, [20, 20, 20]],
])(
  "with promptCaching %s, requests past the limit carry %j images",
  async ([promptCaching, counts]) => {
    const model = await connect(openAi, { promptCaching });
    const image = { mediaType: "image/png", data: "AAAA" };
    server.replyBy(() => textReply("Seen."));
    for (const rounds of [20, 21, 22]) {
      const history = Array.from({ length: rounds }, (_, i) =>
        callAndResult("", `c${i}`, [{ ...image }]),
      );
      await ask(model, [user("Look"), ...history.flat()]);
    }
    const imagesIn = ({ body }) => JSON.stringify(body).split("data:image/png").length - 1;
    expect(server.requests.map(imagesIn)).toEqual(counts);
  },
);
