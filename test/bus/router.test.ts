import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync, statSync } from "node:fs";
import { connect, createServer } from "node:net";
import { pack, unpack } from "msgpackr";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { dial } from "../../protocol/wire/dial.ts";
import { fixture, Project, startLoneNode } from "../support/project.ts";
import {
  connectRaw,
  connectWithHello,
  encodings,
  registerEcho,
  registerRaw,
  routerUrl,
  rowOf,
} from "../support/raw-node.ts";

let app;
beforeAll(async () => {
  app = new Project({ plugins: { awkward: fixture("awkward.mjs") } });
  await app.start();
});
afterAll(() => app.remove());

let ids = 0;
const fresh = () => `n${++ids}`;

test("the router is on loopback, and its token is for the owner alone", () => {
  expect(routerUrl(app)).toMatch(/^ws:\/\/127\.0\.0\.1:\d+$/);
  // The kernel's list of sockets shows the address that is bound, whatever the URL says.
  const port = Number(new URL(routerUrl(app)).port)
    .toString(16)
    .toUpperCase()
    .padStart(4, "0");
  const sockets = readFileSync("/proc/net/tcp", "utf8");
  expect(sockets).toContain(` 0100007F:${port} 00000000:0000 0A `);
  expect(statSync(app.path(".logos/token")).mode & 0o777).toBe(0o600);
});

test("the table, and each change to it, can be read without registering", async () => {
  const reader = await connectWithHello(app);
  const { nodes, bindings, seq } = await reader.next("snapshot");
  expect(nodes.map(({ id, role }) => `${id} ${role}`)).toEqual(
    expect.arrayContaining(["supervisor tool", "awkward tool", "observer observer"]),
  );
  expect(bindings).toContainEqual(["echo", "awkward"]);
  (await registerRaw(app, "visitor")).end();
  await reader.find(({ type, id }) => type === "offline" && id === "visitor");
  expect(reader.all("online", "offline")).toMatchObject([{ seq: seq + 1 }, { seq: seq + 2 }]);
});

test.for(encodings.flatMap((from) => encodings.map((to) => [from, to])))(
  "a call from %s to %s means the same at both ends",
  async ([from, to]) => {
    const args = {
      text: "é\u2028😀\n\0",
      numbers: [2 ** 53 - 1, -0.5, 1e300],
      none: null,
      empty: [{}],
    };
    const provider = await registerEcho(app, fresh(), to);
    const caller = await registerRaw(app, fresh(), {}, from);
    const reply = await caller.call(provider.id, "x", args, { session: "s", timeoutMs: 9000 });
    expect(reply.result).toEqual(args);
    expect(provider.all("call")).toMatchObject([
      { from: caller.id, session: "s", timeoutMs: 9000 },
    ]);
  },
);

test("a frame of almost 64 MiB gets through", async () => {
  const provider = await registerRaw(app, fresh());
  provider.onCall = (call) => provider.reply(call, call.args.length);
  const size = 64 * 2 ** 20 - 1000;
  const caller = await registerRaw(app, fresh(), {}, "msgpack");
  expect((await caller.call(provider.id, "x", "x".repeat(size))).result).toBe(size);
});

test("a broadcast reaches its topic's subscribers and every observer, and nobody else", async () => {
  const [listener, speaker] = [
    await registerRaw(app, fresh(), {}, "msgpack"),
    await registerRaw(app, fresh()),
  ];
  const observer = await registerRaw(app, fresh(), { role: "observer" });
  listener.send({ type: "subscribe", topics: ["wanted"] });
  await listener.roundTrip();
  for (const topic of ["other", "wanted"]) speaker.broadcast(topic, 1);
  expect(await listener.next("broadcast")).toMatchObject({ topic: "wanted", from: speaker.id });
  expect([await observer.next("broadcast"), await observer.next("broadcast")]).toMatchObject([
    { topic: "other" },
    { topic: "wanted" },
  ]);
  observer.broadcast("wanted", 2);
  expect((await observer.next("skipped")).error.message).toMatch(/announces nothing/);
});

test("a call to nobody, or to a life that has ended, is refused at once", async () => {
  const [caller, provider] = [await registerRaw(app, fresh()), await registerEcho(app, fresh())];
  expect(await caller.call("nobody", "x")).toMatchObject({ error: { code: "no_recipient" } });
  const late = await caller.call(provider.id, "x", {}, { incarnation: "earlier" });
  expect(late).toMatchObject({ error: { code: "no_recipient" } });
  expect(provider.all("call")).toEqual([]);
});

test("a call whose provider leaves gets an error in place of its reply", async () => {
  const [caller, provider] = [await registerRaw(app, fresh()), await registerRaw(app, fresh())];
  provider.onCall = () => provider.end();
  expect(await caller.call(provider.id, "x")).toMatchObject({ error: { code: "link_lost" } });
});

test("of 100 simultaneous claims on one id, one wins and 99 are each denied", async () => {
  const claimants = await Promise.all(
    Array.from({ length: 100 }, (_, i) => connectWithHello(app, encodings[i % 3])),
  );
  const receipts = await Promise.all(claimants.map((node) => node.register("prize")));
  const winners = claimants.filter((_, i) => receipts[i].type === "registered");
  expect(winners).toHaveLength(1);
  expect(receipts.filter(({ error }) => error?.code === "id_taken")).toHaveLength(99);
  expect(await rowOf(app, "prize")).toEqual(winners[0].row);
});

test("a claim with a higher epoch evicts, and the holder is told", async () => {
  const holder = await registerRaw(app, "one", { epoch: 1 });
  const rival = await registerRaw(app, "one", { epoch: 2 });
  expect(await holder.next("refused")).toMatchObject({ error: { code: "id_taken" } });
  expect(await rowOf(app, "one")).toEqual(rival.row);
});

test.for([
  [{ role: "observer", provides: [{ name: "x", effect: "read" }] }, /provides nothing/],
  [{ provides: [{ name: "x", effect: "reed" }] }, /"provides\.0\.effect" is missing or wrong/],
  [{ provides: [{ name: "a b", effect: "read" }] }, /"a b": a name is/],
  [{ provides: Array(2).fill({ name: "x", effect: "read" }) }, /offered twice/],
  [{ provides: [{ name: "x", effect: "read", input: { type: "string" } }] }, /"type": "object"/],
  [{ endpoint: "wss://127.0.0.1:1/elsewhere" }, /"endpoint" is missing or wrong/],
  [{ socket: "../elsewhere" }, /"socket" is missing or wrong/],
  [{ provides: [{ name: "x", effect: "state" }] }, /needs a node with a stream/],
  [
    { provides: [{ name: "x", effect: "read", description: "x".repeat(17 * 2 ** 20) }] },
    /table over 16 MiB/,
  ],
])("row %# is denied with its reason", async ([row, reason]) => {
  const receipt = await (await connectWithHello(app)).register(fresh(), row);
  expect(receipt).toMatchObject({
    type: "denied",
    error: { message: expect.stringMatching(reason) },
  });
});

test("a node that was away has its gap replayed, or a snapshot if the gap is too long", async () => {
  const witness = await connectWithHello(app);
  const { generation, seq } = await witness.next("snapshot");
  const churn = await registerRaw(app, fresh());
  const replayed = async () => {
    const returned = await connectWithHello(app, "json", { since: { generation, seq } });
    await returned.next("snapshot");
    return returned.all("online", "offline").filter((event) => event.seq <= seq + 4);
  };
  for (let n = 0; n < 3; n += 1) await churn.register(churn.id, churn.row);
  await witness.find((event) => event.seq === seq + 4);
  expect(await replayed()).toEqual(witness.all("online", "offline").slice(0, 4));
  for (let n = 0; n < 500; n += 1) await churn.register(churn.id, churn.row);
  expect(await replayed()).toEqual([]);
});

test("a provider's endpoint takes calls directly, from those who have the token", async () => {
  const { endpoint: url, incarnation } = await rowOf(app, "awkward");
  const direct = await connectWithHello(app, "ndjson", { url, incarnation });
  Object.assign(direct, { id: "direct", row: { incarnation: "direct" } });
  expect((await direct.call("awkward", "double", { n: 4 })).result).toBe(8);

  for (const [hello, code] of [
    [{ token: "wrong" }, "unauthorized"],
    [{ incarnation: "other" }, "no_recipient"],
  ]) {
    expect(
      (await (await connectWithHello(app, "json", { url, ...hello })).next("refused")).error.code,
    ).toBe(code);
  }
});

test.runIf(process.platform === "linux").for([
  ["the token", {}, { type: "reply", result: 8 }],
  ["another token", { token: "wrong" }, { type: "refused", error: { code: "unauthorized" } }],
])(
  "a provider's local socket answers a call with %s as its endpoint does",
  async ([, given, last]) => {
    const { socket: name, incarnation } = await rowOf(app, "awkward");
    const socket = connect(`\0logos-link-${name}`.padEnd(107, "-"));
    const hello = {
      type: "hello",
      version: 1,
      token: app.read(".logos/token"),
      incarnation,
      ...given,
    };
    const call = {
      type: "call",
      from: "me",
      to: "awkward",
      id: "me:1",
      name: "double",
      args: { n: 4 },
    };
    for (const bytes of [hello, call].map((message) => pack(message)))
      socket.write(Buffer.from([0, 0, 0, bytes.length, ...bytes]));
    let received = Buffer.alloc(0);
    socket.on("data", (chunk) => {
      received = Buffer.concat([received, chunk]);
    });
    const lastIn = (bytes) => {
      const end = 4 + bytes.readUInt32BE();
      return end < bytes.length ? lastIn(bytes.subarray(end)) : unpack(bytes.subarray(4, end));
    };
    await expect.poll(() => lastIn(received)).toMatchObject(last);
    socket.destroy();
  },
);

test("a provider whose local socket does not answer is called at its endpoint", async () => {
  const { endpoint } = await rowOf(app, "awkward");
  const link = await dial(endpoint, new AbortController().signal, "nobody");
  expect(link).toBeDefined();
  link.destroy();
});

test("calls go through the router when an advertised endpoint does not answer", async () => {
  const closed = createServer();
  await once(closed.listen(0, "127.0.0.1"), "listening");
  closed.on("connection", (socket) => socket.destroy());
  onTestFinished(() => closed.close());
  const endpoint = `ws://127.0.0.1:${closed.address().port}`;
  const provider = await registerRaw(app, fresh(), {
    endpoint,
    provides: [{ name: "fallback", effect: "read" }],
  });
  provider.onCall = (call) => provider.reply(call, "by the router");
  const handle = await app.start();
  expect(await handle.call("fallback")).toBe("by the router");
  await handle.close();
});

test("a router exits when no resident is left, and an observer is not one", async () => {
  const router = startLoneNode({ kind: "router", token: "secret", generation: 1 });
  const states = [];
  router.on("message", (report) => states.push(report));
  await expect.poll(() => states.at(-1)?.url).toBeDefined();
  const [resident, observer] = await Promise.all(
    ["harness", "observer"].map(async (role) => {
      const node = await connectRaw(states.at(-1).url);
      node.send({ type: "hello", version: 1, token: "secret" });
      await node.register(role, { role });
      return node;
    }),
  );
  await expect.poll(() => states.at(-1).state).toBe("active");
  resident.end();
  expect(await once(router, "exit")).toEqual([0, null]);
  await observer.closed;
});

test.for(["true", "false"])("odd keys and marks survive, with msgpackr's addon off: %s", (off) => {
  const marked = ["", "é", "x".repeat(61), "x".repeat(62), "\ufeff".repeat(99), "x".repeat(70_000)];
  const data = [
    { constructor: 1, toJSON: 2, hasOwnProperty: 3 },
    ...marked.map((text) => ({ [`\ufeff${text}`]: `\ufeff${text}` })),
  ];
  const input = JSON.stringify({ type: "broadcast", from: "a", topic: "t", data });
  const program = `
    import { readFileSync } from "node:fs";
    import { Frame } from "${new URL("../../dist/protocol/wire/frame.js", import.meta.url)}";
    const packed = Frame.decode(readFileSync(0), "json").bytes("msgpack");
    process.stdout.write(Frame.decode(packed, "msgpack").bytes("json"));`;
  const env = { ...process.env, MSGPACKR_NATIVE_ACCELERATION_DISABLED: off };
  const args = ["--input-type=module", "--eval", program];
  expect(`${execFileSync(process.execPath, args, { input, env })}` === input).toBe(true);
});
