import { describe, expect, test } from "vitest";
import { Retryable } from "../../actors/model/model.ts";
import { ask, modelOnLoopback, toolNamed, user } from "../support/model-client.ts";
import { callDelta, delta, finish, sse, textReply, wholeStream } from "../support/model-server.ts";
import { failure } from "../support/project.ts";

const { server, connect } = await modelOnLoopback();
const model = await connect();
const tools = [toolNamed("pay"), toolNamed("count")];
const none = undefined;

/** Returns the calls that would run if the server answered every request with `body`. */
async function runnable(body, asked = model) {
  server.replyBy(() => wholeStream(body));
  const { parts } = await ask(asked, [user("Go")], { tools });
  const calls = parts.filter(({ type }) => type === "call");
  return {
    runs: calls.filter(({ flaw }) => !flaw).map(({ name, args }) => name + JSON.stringify(args)),
    flaws: calls.flatMap(({ flaw }) => flaw ?? []),
  };
}

const streamOf = (pieces, reason = "tool_calls") =>
  sse(...pieces.map((piece) => callDelta(...piece))) + finish(reason);
const five = '{"cents":5}';
const seven = '{"cents":7}';

// biome-ignore format: a piece is [index, id, name, arguments], and a stream reads best on one line.
describe("a stream's pieces", () => {
  test.for([
    ["in fragments, and then whole", [[0, "a", "pay", ""], [0, "", "", '{"cents":'], [0, "", "", "5}"], [0, "a", "pay", five]]],
    ["twice, in fragments", [[0, "a", "pay", '{"cents":'], [0, "", "", "5}"], [0, "a", "pay", ""], [0, "", "", '{"cents":'], [0, "", "", "5}"]]],
    ["under two indexes", [[0, "a", "pay", five], [1, "a", "pay", five]]],
    ["again with other spacing", [[0, "a", "pay", five], [0, "a", "pay", '{ "cents": 5 }']]],
    ["again with no id", [[0, "a", "pay", five], [0, none, "pay", five]]],
    ["again with no name", [[0, "a", "pay", five], [0, none, none, five]]],
    ["twice in one fragment", [[0, "a", "pay", five + five]]],
    ["after an opening {}", [[0, "a", "pay", "{}"], [0, "", "", '{"cents"'], [0, "", "", ":5}"]]],
    ["before a closing {}", [[0, "a", "pay", five], [0, "a", "pay", "{}"]]],
    ["with all its text so far in each chunk", [[0, "a", "pay", '{"cen'], [0, "", "", '{"cents":'], [0, "", "", five]]],
    ["with its name in each fragment", [[0, "", "pay", '{"cents"'], [0, "", "pay", ":5}"], [0, "", "pay", ""]]],
    ["with a new id in each fragment", [[0, "a", "pay", '{"cents"'], [0, "b", "pay", ":5"], [0, "c", "", "}"]]],
    ["with a new index in each fragment", [[0, "a", "pay", ""], [1, "", "", '{"cents"'], [2, "", "", ":5}"]]],
    ["with its name in fragments", [[0, "a", "p", ""], [0, "", "ay", ""], [0, "", "", five]]],
    ["with its name last", [[0, "a", "", five], [0, "", "pay", ""]]],
    ["with a number for an id, and text for an index", [["0", 7, "pay", '{"cents"'], ["0", 7, "", ":5}"]]],
    ["with its arguments as an object", [[0, "a", "pay", { cents: 5 }]]],
    ["with its arguments encoded twice", [[0, "a", "pay", JSON.stringify(five)]]],
  ])("make one call of a call that is stated %s", async ([, pieces]) => {
    expect(await runnable(streamOf(pieces))).toEqual({ runs: [`pay${five}`], flaws: [] });
    expect(server.requests).toHaveLength(1);
  });

  test.for([
    ["share an id", [[0, "a", "pay", five], [1, "a", "pay", seven]], [five, seven]],
    ["share an id, and begin alike", [[0, "a", "pay", five], [1, "a", "pay", '{"cents":50}']], [five, '{"cents":50}']],
    ["share an id and an index", [[0, "a", "pay", five], [0, "a", "pay", seven]], [five, seven]],
    ["share an id, and are interleaved", [[0, "a", "pay", '{"cents":'], [1, "a", "pay", '{"cents":'], [0, "a", "", "5}"], [1, "a", "", "7}"]], [five, seven]],
    ["share an index, and are interleaved", [[0, "a", "pay", '{"cents":'], [0, "b", "pay", '{"cents":'], [0, "a", "", "5}"], [0, "b", "", "7}"]], [five, seven]],
    ["are alike but for their ids", [[0, "a", "pay", five], [0, "b", "pay", five]], [five, five]],
    ["are alike but for their indexes", [[0, "", "pay", five], [1, "", "pay", five]], [five, five]],
    ["are both stated again", [[0, "a", "pay", five], [1, "b", "pay", seven], [0, "a", "pay", five], [1, "b", "pay", seven]], [five, seven]],
  ])("make two calls of two that %s", async ([, pieces, args]) => {
    expect((await runnable(streamOf(pieces))).runs).toEqual(args.map((each) => `pay${each}`));
  });

  test.for([
    ["the same call twice, with no id or index", [[none, "", "pay", five], [none, "", "pay", five]]],
    ["a call in fragments, then whole under a new id", [[0, "a", "pay", '{"cents"'], [0, "", "", ":5}"], [1, "b", "pay", five]]],
    ["a repeat among calls that all have one id", [[0, "a", "pay", five], [1, "a", "pay", seven], [2, "a", "pay", five]]],
    ["arguments that grow from 5 to 500", [[0, "a", "pay", five], [0, "a", "pay", '{"cents":500}']]],
    ["arguments that change their type", [[0, "a", "pay", '{"cents":"5"}'], [0, "a", "pay", five]]],
    ["other arguments with no name before them", [[0, "a", "pay", five], [0, "", "", seven]]],
    ["a call that is begun, and begun again under a new id", [[0, "a", "pay", ""], [0, "b", "pay", five]]],
    ["a call again, with a default added", [[0, "a", "pay", five], [0, "a", "pay", '{"in":"usd","cents":5}']]],
    ["a call again, with a null dropped", [[0, "a", "pay", '{"memo":null,"cents":5}'], [1, "a", "pay", five]]],
    ["an opening {} under another id", [[0, "a", "pay", "{}"], [0, "b", "pay", five]]],
    ["two headers, with all arguments at the first", [[0, "a", "pay", ""], [1, "b", "pay", ""], [0, "", "", five + five]]],
    ["a header and a chunk, then the call under a new id", [[0, "a", "pay", ""], [0, "", "", five], [0, "b", "pay", five]]],
    ["a call with no name", [[0, "a", "pay", five], [1, "b", "", seven]]],
  ])("run nothing if they hold %s, and the model is asked again", async ([, pieces]) => {
    const { runs, flaws } = await runnable(streamOf(pieces));
    expect([runs, server.requests.length]).toEqual([[], 2]);
    expect(flaws[0]).toMatch(/unclear.*one call at a time/);
  });

  test("keep arguments that nest a copy of their own beginning", async () => {
    const pieces = [[0, "a", "pay", '{"cents":'], [0, "", "", '{"cents":5}}']];
    expect((await runnable(streamOf(pieces))).runs).toEqual(['pay{"cents":{"cents":5}}']);
  });
});

describe("a chunk's choices", () => {
  const chunk = (choice) => sse({ choices: [choice] });
  const call = (json) => ({
    tool_calls: [{ id: "a", function: { name: "pay", arguments: json } }],
  });
  const header = sse(callDelta(0, "a", "pay", ""));

  test.for([
    [
      "in a second choice",
      sse(delta({ content: "So." })) + chunk({ index: 1, delta: call(five) }) + finish("stop"),
    ],
    [
      "whole only in the last message",
      header + chunk({ message: call(five), finish_reason: "stop" }),
    ],
    [
      "again in the last message",
      chunk({ delta: call(five) }) + chunk({ message: call(five), finish_reason: "stop" }),
    ],
    [
      'with "null" for no reason yet',
      chunk({ delta: call(five), finish_reason: "null" }) + finish("tool_calls"),
    ],
  ])("may have a call %s", async ([, body]) => {
    expect((await runnable(body)).runs).toEqual([`pay${five}`]);
  });

  test("are asked for again if they break off in a call after a reason, or lack the calls that it names", async () => {
    const broken =
      chunk({ delta: call(five), finish_reason: "tool_calls" }) +
      sse(callDelta(1, "b", "count", ""));
    await expect(runnable(broken)).rejects.toThrow(/in the middle of a call/);
    await runnable(finish("tool_calls"));
    expect(server.requests).toHaveLength(2);
  });
});

describe("a reply that did not end normally", () => {
  const twoCalls = [
    [0, "a", "pay", five],
    [1, "b", "pay", ""],
  ];

  test.for([
    "abort",
    "insufficient_system_resource",
    "function_call_filter: MALFORMED_FUNCTION_CALL",
    "a word that nobody has listed",
  ])("is asked for again if its reason is %j", async (reason) => {
    const error = await failure(runnable(streamOf(twoCalls, reason)));
    expect(error).toBeInstanceOf(Retryable);
    expect(error.message).toContain(reason);
  });

  test("is not made normal by a later reason, or by a gateway's own", async () => {
    const ended = (choice) => sse({ choices: [{ index: 0, delta: {}, ...choice }] });
    const call = sse(callDelta(0, "a", "pay", five));
    const later = call + ended({ finish_reason: "abort" }) + finish("tool_calls");
    await expect(runnable(later)).rejects.toThrow(/interrupted/);
    const upstream =
      call + ended({ finish_reason: "tool_calls", native_finish_reason: "MAX_TOKENS" });
    expect((await runnable(upstream)).runs).toEqual([]);
  });

  test("runs none of its calls if it was cut off, not even a whole one", async () => {
    const { runs, flaws } = await runnable(streamOf(twoCalls, "length"));
    expect([runs, flaws]).toEqual([[], Array(2).fill(expect.stringContaining("cut off"))]);
  });

  test("is told from one whose normal end has another name", async () => {
    const one = [[0, "a", "pay", five]];
    expect((await runnable(streamOf(one, "eos"))).runs).toHaveLength(1);
    const configured = await connect(undefined, { normalFinishReasons: ["fertig"] });
    expect((await runnable(streamOf(one, "fertig"), configured)).runs).toHaveLength(1);
  });

  test("is kept as text only once an unknown reason has come twice", async () => {
    const odd = wholeStream(sse(delta({ content: "The total is 1" })) + finish("preempted"));
    server.replyWith(odd, textReply("The total is 1,250."));
    expect((await ask(model)).parts).toMatchObject([{ text: "The total is 1,250." }]);
    server.replyWith(odd, odd);
    expect((await ask(model)).finish).toBe("other");
  });
});

describe("an argument", () => {
  test.for([
    ['{"id": 8123456789012345679}', /8123456789012345679, which would be rounded/],
    ['{"id": 9007199254740993}', /rounded/],
    ['{"sum": 0.12345678901234567890123}', /rounded/],
    ['{"sum": 1e999}', /rounded/],
    ['{"to": "a", "to": "b"}', /the key "to" twice/],
  ])("that would be changed, as in %s, has its call refused", async ([json, reason]) => {
    const { runs, flaws } = await runnable(streamOf([[0, "a", "pay", json]]));
    expect([runs, flaws]).toEqual([[], [expect.stringMatching(reason)]]);
  });

  test("is not rounded where it comes inside an object, from either provider", async () => {
    const unquoted = (body) => body.replace('"ID"', "9007199254740993");
    const chat = unquoted(streamOf([[0, "a", "pay", { id: ["ID", 9007199254740992] }]]));
    const block = { type: "tool_use", id: "a", name: "pay", input: { id: "ID" } };
    const message = sse(
      { type: "message_start", message: { id: "m", usage: { input_tokens: 1, output_tokens: 0 } } },
      { type: "content_block_start", index: 0, content_block: block },
      { type: "content_block_stop", index: 0 },
      { type: "message_delta", delta: { stop_reason: "tool_use" }, usage: { output_tokens: 1 } },
      { type: "message_stop" },
    );
    const refused = { runs: [], flaws: [expect.stringContaining("9007199254740993")] };
    expect(await runnable(chat)).toEqual(refused);
    expect(await runnable(unquoted(message), await connect("anthropic"))).toEqual(refused);
  });

  test("passes if it is exact, whatever long numbers the server adds of its own", async () => {
    const seeded = sse({ choices: [], seed: "SEED" }).replace('"SEED"', "18446744073709551557");
    const json = '{"a": 1.50, "b": 1e3, "c": 1000000000000000000, "d": "8123456789012345679"}';
    expect((await runnable(seeded + streamOf([[0, "a", "pay", json]]))).runs).toEqual([
      'pay{"a":1.5,"b":1000,"c":1000000000000000000,"d":"8123456789012345679"}',
    ]);
  });
});
