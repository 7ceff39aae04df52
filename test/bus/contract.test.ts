// The contract of a `Bus`. Each test runs with the nodes on one router, and on two machines joined
// by NATS.
import { once } from "node:events";
import { describe, expect, onTestFinished, test } from "vitest";
import { RouterBus } from "../../protocol/bus/router-bus.ts";
import { Leases } from "../../protocol/nats/leases.ts";
import { openDeployment } from "../../supervision/cluster/deployment.ts";
import { deployment } from "../support/cluster.ts";
import { faultyProxy, hasNats } from "../support/nats.ts";
import { failure, project, startLoneNode } from "../support/project.ts";

const token = "secret";

async function router(spec) {
  const child = startLoneNode({
    kind: "router",
    home: project().home,
    token,
    generation: 1,
    ...spec,
  });
  for (;;) {
    const [{ url, failure }] = await once(child, "message");
    expect(failure).toBeUndefined();
    if (url) return { url, child };
  }
}

async function machines(reach = async (cluster) => cluster.nats) {
  const cluster = { ...(await deployment()), leaseMs: 600_000 };
  const nats = await openDeployment(cluster);
  onTestFinished(() => nats.close());
  const leases = await Leases.open(nats);
  const start = async (machine, servers = cluster.nats) => {
    await leases.create(machine, machine);
    return router({ cluster: { ...cluster, machine, nats: servers }, life: machine });
  };
  const sides = await Promise.all([start("a"), start("b", await reach(cluster))]);
  return Object.assign(sides, { start, leases, nats });
}

/** Each back end returns two routers that a node can join. */
const backEnds = {
  "one router": async () => Array(2).fill(await router({})),
  NATS: machines,
};

function dial({ url }) {
  const bus = new RouterBus(() => ({ url, token }));
  onTestFinished(() => bus.close());
  return bus;
}

async function node(side, id, provider?, epoch = 0) {
  const bus = dial(side);
  const provides = provider ? [{ name: "work", effect: "read" }] : [];
  await bus.register({ id, role: "tool", epoch, provides }, provider);
  return bus;
}

const echo = { answer: async ({ args }) => ({ result: args }) };
const request = (n, args = n) => ({ id: `c:${n}`, name: "work", args });
const sees = (bus, id) => bus.changes.until(() => !!bus.table.node(id));

/** Returns a provider that answers only when the test makes it. */
function slow() {
  const received = [];
  return {
    received,
    answer: (call, report) => new Promise((reply) => received.push({ call, report, reply })),
    cancel: (id) => received.push({ cancel: id }),
    release: (caller, upTo) => received.push({ release: [caller, upTo] }),
  };
}

describe.for(Object.keys(backEnds))("on %s", (name) => {
  const it = test.skipIf(name === "NATS" && !hasNats);

  it("E1: each call gets its own reply, of any size, and all that is sent keeps its order", async () => {
    const [local, remote] = await backEnds[name]();
    const provider = slow();
    await Promise.all([node(remote, "echo", echo), node(remote, "slow", provider)]);
    const caller = await node(local, "caller");
    const numbers = Array.from({ length: 300 }, (_, n) => n);
    const replies = await Promise.all(numbers.map((n) => caller.call("echo", request(n))));
    expect(replies).toEqual(numbers.map((result) => ({ result })));
    const big = "é😀x".repeat(700_000);
    expect((await caller.call("echo", request(1, big))).result === big).toBe(true);

    const progress = [];
    const calls = [big, "small"].map((args, n) =>
      caller.call("slow", request(n, args), (data) => progress.push(data)),
    );
    caller.cancel("slow", "c:0");
    caller.release("slow", "c", 7);
    await expect
      .poll(() =>
        provider.received.map(({ call, cancel, release }) => call?.id ?? cancel ?? release),
      )
      .toEqual(["c:0", "c:1", "c:0", ["c", 7]]);
    const error = { code: "tool_failed", message: "no" };
    provider.received[1].report("half");
    provider.received[1].reply({ result: "second" });
    provider.received[0].reply({ error });
    expect([await Promise.all(calls), progress]).toEqual([
      [{ error }, { result: "second" }],
      ["half"],
    ]);
  });

  it("a call never waits for a provider: it is refused, or is told that the reply cannot come", async () => {
    const [local, remote] = await backEnds[name]();
    const provider = slow();
    const leaver = await node(remote, "slow", provider);
    const caller = await node(local, "caller");
    const codeOf = (call) =>
      call.then(
        ({ error }) => error.code,
        ({ code }) => code,
      );
    expect(await codeOf(caller.call("nobody", request(1)))).toBe("no_recipient");
    expect(await codeOf(caller.call("slow", { ...request(2), incarnation: "other" }))).toBe(
      "no_recipient",
    );
    const call = codeOf(caller.call("slow", request(3)));
    await expect.poll(() => provider.received.length).toBe(1);
    await leaver.close();
    expect(await call).toBe("link_lost");
    await caller.changes.until(() => caller.table.dependency("work") === "waiting");
  });

  it("E2: of rivals for an id one wins, until a higher epoch evicts it", async () => {
    const sides = await backEnds[name]();
    const claims = await Promise.allSettled(
      [0, 1, 0, 1, 0, 1].map((n) => node(sides[n], "p", echo, 1)),
    );
    expect(claims.map(({ reason }) => reason?.code).sort()).toEqual([
      ...Array(5).fill("id_taken"),
      undefined,
    ]);
    const won = claims.findIndex(({ value }) => value);
    const holder = claims[won].value;
    await node(sides[1 - (won % 2)], "p", { answer: async () => ({ result: "new" }) }, 2);
    await holder.changes.until(() => !!holder.closed);
    expect(holder.closed.code).toBe("id_taken");
    for (const [n, side] of sides.entries())
      expect(await (await node(side, `caller${n}`)).call("p", request(1))).toEqual({
        result: "new",
      });
  });

  it("E3: every node hears the same supply events, in one unbroken order", async () => {
    const sides = await backEnds[name]();
    const watchers = await Promise.all(sides.map((side, n) => node(side, `watcher${n}`)));
    await Promise.all(watchers.flatMap((bus) => [sees(bus, "watcher0"), sees(bus, "watcher1")]));
    const { version } = watchers[0].table;
    const logs = sides.map((side) => {
      const log = [];
      dial(side).follow(version, (event) => event.type !== "snapshot" && log.push(event));
      return log;
    });
    const visit = async (_, n) => (await node(sides[n % 2], `n${n}`, echo)).close();
    await Promise.all(Array.from({ length: 30 }, visit));
    await expect.poll(() => logs.map(({ length }) => length)).toEqual([60, 60]);
    expect(logs[0]).toEqual(logs[1]);
    expect(logs[0].map(({ seq }) => seq - version.seq)).toEqual(logs[0].map((_, n) => n + 1));
  });

  it("a broadcast reaches the subscribers to its topic, in order", async () => {
    const [local, remote] = await backEnds[name]();
    const received = [];
    const listener = dial(remote);
    listener.subscribe("news", ({ from, data }) => received.push(`${from} ${data}`));
    await listener.register({ id: "listener", role: "harness", epoch: 0, provides: [] });
    const speaker = await node(local, "speaker");
    for (const [n, topic] of ["news", "other", "news"].entries()) speaker.publish(topic, n);
    await expect.poll(() => received).toEqual(["speaker 0", "speaker 2"]);
  });
});

describe.skipIf(!hasNats)("between machines", () => {
  test.for(["call", "reply"])(
    "a %s that NATS loses is reported, with a change to wait on",
    async (lost) => {
      let proxy;
      const [local, remote] = await machines(async ({ nats }) => {
        proxy = await faultyProxy([{ port: Number(new URL(nats[0]).port) }]);
        return proxy.urls;
      });
      await node(remote, "echo", echo);
      const caller = await node(local, "caller");
      const { generation } = caller.table;
      proxy.drops = (bytes, toServer) => {
        const hit = toServer === (lost === "reply") && bytes.includes("doomed");
        if (hit) setImmediate(proxy.restore);
        return hit;
      };
      expect((await caller.call("echo", request(1, "doomed"))).error.code).toBe("link_lost");
      expect(caller.table.generation).toBe(generation + 1);
      expect(await caller.call("echo", request(1))).toEqual({ result: 1 });
    },
  );

  test("a late machine has the same table, through a checkpoint and rows over the message limit", async () => {
    const sides = await machines();
    const bus = dial(sides[0]);
    const row = (description) => ({
      id: "p",
      role: "tool",
      epoch: 0,
      provides: [{ name: "work", effect: "read", description }],
    });
    await node(sides[1], "standby", echo);
    await dial(sides[1]).register({ ...row("x".repeat(1_500_000)), id: "large" });
    for (let n = 0; n < 210; n += 1) await bus.register(row(`${n}`));
    const late = await node(await sides.start("c"), "late");
    await sees(bus, "late");
    expect(JSON.stringify(late.table.snapshot()) === JSON.stringify(bus.table.snapshot())).toBe(
      true,
    );
    expect((await failure(node(sides[0], "machine:z"))).code).toBe("bad_message");
  });

  test("what others publish on the deployment's subjects stops nothing", async () => {
    const sides = await machines();
    const { nats } = sides;
    await node(sides[1], "echo", echo);
    const caller = await node(sides[0], "caller");
    const { version } = caller.table;
    const heading = (fields) => `${JSON.stringify({ ...version, from: "z", nth: 1, ...fields })}\n`;
    const litter = ["", "junk", "null\n", "{}\n{}", heading({ from: "a b", probe: true })];
    litter.push(heading({ generation: 1e9 }));
    for (const subject of ["to.a", "to.b", "supply.changes", "supply.checkpoint", "supplied.x"])
      for (const text of litter) nats.connection.publish(nats.subject(subject), text);
    await nats.connection.flush();
    expect(await caller.call("echo", request(1))).toEqual({ result: 1 });
    expect(caller.table.generation).toBe(version.generation);

    // This message has a valid sequence number, so the router must assume that a real frame was
    // lost.
    nats.connection.publish(nats.subject("to.a"), `${heading({})}junk`);
    await caller.changes.until(() => caller.table.generation > version.generation);
    const late = await node(await sides.start("c"), "late");
    expect(await late.call("echo", request(2))).toEqual({ result: 2 });
  });

  test("a machine whose lease has gone loses its rows, and its router ends", async () => {
    const sides = await machines();
    const provider = slow();
    await node(sides[1], "slow", provider);
    const caller = await node(sides[0], "caller");
    const [call, ended] = [caller.call("slow", request(1)), once(sides[1].child, "exit")];
    await sides.leases.release("b", await sides.leases.holderOf("b"));
    expect((await call).error.code).toBe("link_lost");
    await expect
      .poll(() => caller.table.nodes().map(({ id }) => id))
      .toEqual(["machine:a", "caller"]);
    expect(await ended).toEqual([1, null]);
  });
});
