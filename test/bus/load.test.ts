import { spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { expect, onTestFinished, test } from "vitest";
import { connect } from "../../runtime/index.ts";
import { has, peerIn } from "../support/languages.ts";
import { long } from "../support/long.ts";
import { fixture, project } from "../support/project.ts";
import {
  connectWithHello,
  encodings,
  registerEcho,
  registerRaw,
  routerUrl,
  rowOf,
} from "../support/raw-node.ts";

const range = (length) => Array.from({ length }, (_, i) => i);
const leavers = (node) => node.all("offline").map(({ id }) => id);

/** A plugin that counts the runs of each call in memory, so that a second run would show. */
const tally = `
  const runs = new Map();
  export default { tools: {
    note: { effect: "read", async run({ tag }) {
      runs.set(tag, (runs.get(tag) ?? 0) + 1);
      if (runs.size % 3 === 0) await new Promise(setImmediate);
      return tag;
    } },
    runs: { effect: "read", run: () => ({ calls: runs.size, most: Math.max(...new Set(runs.values())) }) },
  } };`;

async function system(plugins = { tally: "tally.mjs" }) {
  const app = project({ plugins }, { "tally.mjs": tally });
  return { app, logos: await app.start() };
}

/** Shares the calls out among the callers. Each keeps five in flight, so replies can cross. */
async function expectPaired(logos, total, callers) {
  let sent = 0;
  const wrong = [];
  const work = async (call, who) => {
    while (sent < total) {
      const tag = `${who} ${sent++}`;
      if ((await call({ tag })) !== tag) wrong.push(tag);
    }
  };
  await Promise.all(callers.flatMap((call, who) => range(5).map(() => work(call, who))));
  expect(wrong).toEqual([]);
  expect(await logos.call("runs")).toEqual({ calls: total, most: 1 });
}

const totals = long ? [3500, 35_000] : [3500];

test.for(totals)("%i calls from 200 callers are paired through the router", async (total) => {
  const { app, logos } = await system();
  const nodes = await Promise.all(
    range(200).map((i) => registerRaw(app, `c${i}`, {}, encodings[i % 3])),
  );
  const through = (node) => async (args) => (await node.call("tally", "note", args)).result;
  await expectPaired(logos, total, nodes.map(through));

  await Promise.all(nodes.map((node) => node.roundTrip()));
  const replies = nodes.flatMap((node, who) =>
    node.all("reply").flatMap(({ result }) => (result ? [result.startsWith(`${who} `)] : [])),
  );
  expect([replies.length, replies.includes(false)]).toEqual([total, false]);
});

test.for(totals)("%i calls from 200 callers are paired over direct links", async (total) => {
  const { app, logos } = await system();
  const handles = await Promise.all(range(200).map(() => connect({ home: app.home })));
  onTestFinished(() => Promise.all(handles.map((handle) => handle.close())));
  await expectPaired(
    logos,
    total,
    handles.map((handle) => (args) => handle.call("note", args)),
  );
});

test.for(long ? ["node", "python", "go"] : ["node"])(
  "a burst of 10,000 calls does not disconnect %s",
  async (language, { skip }) => {
    skip(!has[language]);
    const { app, logos } = await system({ peer: peerIn(language, {}) });
    const witness = await connectWithHello(app);
    const values = range(10_000).map((i) => `${i} ${"x".repeat(2000)}`);
    expect(await Promise.all(values.map((value) => logos.call("echo", { value })))).toEqual(values);
    expect(leavers(witness)).toEqual([]);
  },
);

test("a caller with no window of its own is made to wait, and its provider stays", async () => {
  const { app } = await system({});
  const [provider, caller, other] = [
    await registerRaw(app, "slow"),
    await registerRaw(app, "eager"),
    await registerRaw(app, "other"),
  ];
  provider.onCall = (call) => provider.reply(call, call.args.n);
  provider.socket.pause();
  const padding = "x".repeat(4000);
  const replies = Promise.all(range(10_000).map((n) => caller.call("slow", "x", { n, padding })));
  // Each round trip gives the router a chance to read megabytes more, if it were going to.
  for (let n = 0; n < 50; n += 1) await other.roundTrip();
  expect(caller.socket.writableLength).toBeGreaterThan(0);
  provider.socket.resume();
  expect((await replies).map(({ result }) => result)).toEqual(range(10_000));
  expect(leavers(other)).toEqual([]);
});

test("calls that wait for a frozen provider do not hold up their caller's others", async () => {
  const { app } = await system({});
  const [frozen, caller] = [
    await registerRaw(app, "frozen"),
    await registerRaw(app, "caller", {}, "msgpack"),
  ];
  await registerEcho(app, "healthy");
  frozen.socket.pause();
  for (const _ of range(900)) caller.call("frozen", "x", "x".repeat(20_000));
  expect((await caller.call("healthy", "x", "past")).result).toBe("past");
  expect(leavers(caller)).toEqual([]);
});

test("a slow subscriber loses the oldest broadcasts, and is told how many", async () => {
  const { app } = await system({});
  const [slow, speaker] = [await registerRaw(app, "slow"), await registerRaw(app, "speaker")];
  slow.send({ type: "subscribe", topics: ["ticks"] });
  await slow.roundTrip();
  slow.socket.pause();
  const padding = "x".repeat(4000);
  for (const n of range(5000)) speaker.broadcast("ticks", { n, padding });
  await speaker.roundTrip();
  slow.socket.resume();
  await slow.find(({ data }) => data?.n === 4999);

  let due = 0;
  for (const { type, count, data } of slow.all("broadcast", "dropped")) {
    if (type === "broadcast") expect(data.n).toBe(due);
    due += count ?? 1;
  }
  expect(slow.all("dropped").at(-1)).toMatchObject({ topic: "ticks" });
  expect(
    slow.received.length - slow.received.findLastIndex(({ type }) => type === "dropped") - 1,
  ).toBe(1024);
});

test("a peer that cannot take control messages is disconnected, and told of no gap", async () => {
  const { app } = await system({});
  const [stalled, churn] = [await registerRaw(app, "deaf"), await registerRaw(app, "churn")];
  stalled.socket.pause();
  const provides = [{ name: "x", effect: "read", description: "x".repeat(10_000) }];
  const first = churn.all("online").length;
  while (!leavers(churn).includes("deaf") && churn.all("online").length < 5000) {
    for (const _ of range(20)) churn.send({ type: "register", node: { ...churn.row, provides } });
    await churn.roundTrip();
  }
  expect(leavers(churn)).toEqual(["deaf"]);
  expect(churn.all("online").length - first).toBeLessThan(3000);
  stalled.socket.resume();
  await stalled.closed;
  const seqs = stalled.all("online").map(({ seq }) => seq);
  expect(seqs).toEqual(range(seqs.length).map((i) => seqs[0] + i));
});

test.runIf(long)(
  "a consumer frozen with SIGSTOP delays nobody, holds little, and is let go",
  async () => {
    const { app } = await system({});
    const router = await app.row("router");
    const [speaker, provider] = [
      await registerRaw(app, "speaker", {}, "msgpack"),
      await registerEcho(app, "provider"),
    ];
    const env = { PORT: new URL(routerUrl(app)).port, TOKEN: app.read(".logos/token") };
    const consumer = spawn(process.execPath, [fixture("consumer.mjs")], { env });
    onTestFinished(() => consumer.kill("SIGKILL"));
    await speaker.find(({ node }) => node?.id === "consumer");
    consumer.kill("SIGSTOP");

    const megabyte = "x".repeat(2 ** 20);
    const flood = async (megabytes) => {
      for (const n of range(megabytes)) {
        speaker.broadcast("flood", megabyte);
        expect((await speaker.call(provider.id, "x", n)).result).toBe(n);
      }
    };
    // This is more than the kernel buffers. If the router had waited for the consumer, it would
    // have disconnected it by now.
    await flood(20);
    expect(await rowOf(app, "consumer")).toBeDefined();
    await flood(600);
    await speaker.find(({ type, id }) => type === "offline" && id === "consumer");

    expect(await app.row("router")).toMatchObject({ pid: router.pid });
    if (process.platform !== "linux") return;
    const peakKiB = Number(
      /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${router.pid}/status`, "utf8"))[1],
    );
    expect(peakKiB / 1024).toBeLessThan(400);
  },
);
