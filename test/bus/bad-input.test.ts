import { pack } from "msgpackr";
import { afterAll, beforeAll, beforeEach, expect, test } from "vitest";
import { Project } from "../support/project.ts";
import {
  connectRaw,
  connectWithHello,
  encodings,
  registerEcho,
  registerRaw,
  routerUrl,
} from "../support/raw-node.ts";

let app;
beforeAll(async () => {
  app = new Project({});
  await app.start();
});
afterAll(() => app.remove());

let ids = 0;
const fresh = () => `n${++ids}`;

// Two bystanders stay on the same router through each test, and must be sent no error.
let caller;
let provider;
beforeEach(async () => {
  [caller, provider] = [await registerRaw(app, fresh()), await registerEcho(app, fresh())];
  return async () => {
    expect((await caller.call(provider.id, "x", "still here")).result).toBe("still here");
    expect([caller, provider].flatMap((node) => node.all("skipped", "refused", "dropped"))).toEqual(
      [],
    );
  };
});

async function expectRefused(node, code) {
  await node.closed;
  expect(node.received.at(-1)).toMatchObject({ type: "refused", error: { code } });
}

test.for(
  encodings.flatMap((encoding) => [
    [encoding, { token: "wrong" }, "unauthorized"],
    [encoding, { token: null }, "unauthorized"],
    [encoding, { type: "subscribe", topics: ["*"] }, "unauthorized"],
    [encoding, { version: 2 }, "bad_version"],
  ]),
)("in %s, a hello with %j is refused, and is shown nothing", async ([encoding, hello, code]) => {
  const node = await connectWithHello(app, encoding, hello);
  await expectRefused(node, code);
  expect(node.received).toHaveLength(1);
});

test("peers that connect and stay silent are turned away", async () => {
  const silent = await Promise.all(
    ["ndjson", "json"].map((each) => connectRaw(routerUrl(app), each)),
  );
  const dribbling = await connectRaw(routerUrl(app));
  dribbling.socket.write('{"type": "hel');
  for (const node of [...silent, dribbling]) await expectRefused(node, "timeout");
});

test.for(["ndjson", "json"])(
  "in %s, a stranger cannot send more than a hello's worth",
  async (encoding) => {
    const node = await connectRaw(routerUrl(app), encoding);
    node.write("x".repeat(8 * 2 ** 20));
    await expectRefused(node, "too_large");
  },
);

test.for(encodings)("in %s, a frame over 64 MiB ends its connection", async (encoding) => {
  const node = await registerRaw(app, fresh(), {}, encoding);
  node.write(Buffer.alloc(64 * 2 ** 20 + 1, "x"));
  if (encoding === "ndjson") await expectRefused(node, "too_large");
  else expect(await node.closed).toBe(1009);
  await caller.find(({ type, id }) => type === "offline" && id === node.id);
});

const many = 30 * 2 ** 20;
const broadcastOf = (data) => `{"type": "broadcast", "from": "x", "topic": "t", "data": ${data}}`;

test.for([
  ["ndjson", "nested very deeply", () => "[".repeat(many), /nested over 128/],
  ["json", "nested very deeply", () => '{"a":'.repeat(100_000), /nested over 128/],
  ["msgpack", "nested very deeply", () => Buffer.alloc(many, 0x91), /nested over 128/],
  [
    "ndjson",
    "of millions of objects",
    () => `[${"{},".repeat(many / 3)}{}]`,
    /over 2097152 values/,
  ],
  [
    "msgpack",
    "of millions of objects",
    () => Buffer.alloc(many, 0x80).fill(0xdd, 0, 1),
    /over 2097152/,
  ],
  [
    "msgpack",
    "that claims more than it holds",
    () => Buffer.from("ddffffffff01", "hex"),
    /ends too soon/,
  ],
  ["msgpack", "with an extension", () => pack({ at: new Date() }), /extension/],
  ["msgpack", "with NaN", () => pack([Number.NaN]), /not finite/],
  ["ndjson", "with an infinite number", () => broadcastOf("1e999"), /too big/],
  ["ndjson", "with the key __proto__", () => broadcastOf('{"__proto__": 1}'), /__proto__/],
  ["json", "that is not UTF-8", () => Buffer.from([0x22, 0xff, 0x22]), /not UTF-8/],
])("in %s, a frame %s is skipped", async ([encoding, , frame, cause]) => {
  const node = await registerRaw(app, fresh(), {}, encoding);
  node.write(frame());
  expect((await node.next("skipped")).error.message).toMatch(cause);
  expect((await node.call(provider.id, "x", "after")).result).toBe("after");
});

test("malformed lines are skipped and counted, and blank ones are not", async () => {
  const node = await registerRaw(app, fresh());
  for (const line of ["{", "", "\r", "[1]", '{"type": "later"}', '{"type": "call"}'])
    node.write(line);
  await node.roundTrip();
  expect(node.all("skipped").map(({ count }) => count)).toEqual([1, 2, 3, 4]);
  expect(node.all("skipped")[3].error.message).toBe('"from" is missing or wrong in this call.');
});

test("a line break inside a text frame does not become a second line", async () => {
  const node = await registerRaw(app, fresh(), {}, "json");
  const call = {
    type: "call",
    from: node.id,
    to: provider.id,
    id: "a:1",
    name: "x",
    args: [{ a: 1 }],
  };
  node.write(JSON.stringify(call, null, 2));
  expect((await node.next("reply")).result).toEqual(call.args);
});

test("a call that would be too large in its recipient's encoding is refused to its sender", async () => {
  const node = await registerRaw(app, fresh(), {}, "msgpack");
  const reply = await node.call(provider.id, "x", "\0".repeat(12 * 2 ** 20));
  expect(reply.error.code).toBe("too_large");
});

test.for([true, false])("a forged sender is refused (registered: %s)", async (registered) => {
  const forger = registered ? await registerRaw(app, fresh()) : await connectWithHello(app);
  forger.send({
    type: "call",
    from: caller.id,
    to: provider.id,
    id: "a:1",
    name: "x",
    args: "forged",
  });
  await expectRefused(forger, "bad_message");
  expect(provider.all("call")).toEqual([]);
});

test("a reply from a node that was not called, or a second reply, is not delivered", async () => {
  const [slow, forger] = [await registerRaw(app, fresh()), await registerRaw(app, fresh())];
  const answered = caller.call(slow.id, "x");
  const call = await slow.next("call");
  forger.reply(call, "forged");
  expect((await forger.next("skipped")).error.message).toMatch(/is owed no reply/);
  forger.send({ type: "reply", from: slow.id, to: caller.id, id: call.id, result: "forged" });
  await expectRefused(forger, "bad_message");

  for (const result of ["true", "again"]) slow.reply(call, result);
  await slow.next("skipped");
  expect((await answered).result).toBe("true");
  await caller.roundTrip();
  expect(caller.all("reply").filter(({ id }) => id === call.id)).toHaveLength(1);
});
