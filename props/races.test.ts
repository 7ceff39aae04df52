// Races that the random search seldom reaches, each arranged on purpose.
import { expect, test, vi } from "vitest";
import { worldOf } from "./calculus/play.ts";
import { sim } from "./sim/bundle.ts";

function onSystem(configured, work) {
  const env = new sim.SimEnvironment();
  const plugins = Object.fromEntries(configured.map((name) => [name, env.plugin([name], 1)]));
  const { machine } = env;
  const processOf = (id) => machine.processes.get(env.pidOf(id));
  const kill = (target) => env.injectFault({ action: "kill", target });
  const stall = (process, ms) => Object.assign(process, { stalledUntil: machine.now + ms });
  /** Makes the next process with each of these ids slow to start. */
  const delay = (delays) => {
    machine.tap = (_, { owner }) => {
      if (owner.id in delays) stall(owner, delays[owner.id]);
      delete delays[owner.id];
    };
  };
  return env.run(async () =>
    work(await env.start({ plugins }), { env, machine, processOf, kill, stall, delay }),
  );
}

const args = { key: "x", value: "1," };

test("a plugin that has lost its link still waits for its needs", () =>
  onSystem([], async (logos, { env, machine, processOf, stall }) => {
    machine.tap = (direction, _, { type, node }) => {
      if (direction !== "received" || type !== "register" || node.id !== "c") return;
      machine.tap = undefined;
      stall(processOf("supervisor"), 1500);
      machine.schedule(env.client, 500, () => env.injectFault({ action: "cut", target: "c" }));
    };
    await logos.mount("c", env.plugin(["c"], 1));
    await env.wait(1000);
    expect(worldOf(env)).toEqual({});
  }));

test("a new supervisor does not keep a mount because its row is in the table", () =>
  onSystem([], async (logos, { env, machine, processOf, kill, stall }) => {
    machine.tap = (direction, _, { type, node }) => {
      if (direction !== "received" || type !== "register" || node.id !== "b") return;
      machine.tap = undefined;
      stall(processOf("b"), 1500);
      kill("supervisor");
    };
    await expect(logos.mount("b", env.plugin(["b"], 3))).rejects.toThrow(/broken/);
    expect(worldOf(env)).toEqual({});
  }));

test("a new supervisor does not wait for an orphan to agree with what it has yet to publish", () =>
  onSystem(["a", "c"], async (logos, { machine, kill }) => {
    machine.beforeEffect = () => {
      if (machine.disk.entries({ kind: "assembly", name: "main" }).at(-1).type !== "leaving")
        return;
      machine.beforeEffect = () => {};
      kill("supervisor");
    };
    expect(await logos.unmount("a")).toEqual({ left: [] });
  }));

test("while a new supervisor starts, no call goes to a standby", () =>
  onSystem(["b", "a"], async (logos, { env, kill, delay }) => {
    kill("all");
    delay({ b: 400, model: 3000 });
    await env.wait(1500);
    expect(await logos.call("who")).toBe("b");
  }));

test("while a new supervisor starts, a dependent does not take a restart for a departure", () =>
  onSystem(["a", "c"], async (logos, { env, kill, delay }) => {
    kill("all");
    delay({ model: 3000 });
    await env.wait(1000);
    kill("a");
    expect(await logos.call("c_relay", args)).toBe("1,");
  }));

test("a prompt that overtakes the event of a mount still finds its tools", () =>
  onSystem([], async (logos, { env, machine, processOf }) => {
    const session = logos.session("s");
    await session.prompt("[]");
    const harness = processOf("worker:1");
    const { pipe } = [...machine.sockets].find(
      ({ owner, peer }) => owner === harness && peer.owner.id === "router",
    );
    pipe.pause();
    machine.schedule(harness, 700, pipe.resume);
    await logos.mount("a", env.plugin(["a"], 1));
    expect((await session.prompt(JSON.stringify([[{ name: "a_add", args }]]))).text).toBe('["1,"]');
  }));

test("an answer from a supervisor that has died does not let go of the next one", () =>
  onSystem(["a"], async (logos, { env, machine, kill, delay }) => {
    machine.tap = (direction, { peer }, { result }) => {
      if (direction !== "sent" || !result?.supervisor) return;
      machine.tap = undefined;
      // The client reads nothing for a while, and then reads the answer first.
      for (const socket of [...machine.sockets].filter(({ owner }) => owner === env.client)) {
        socket.pipe.pause();
        machine.schedule(env.client, socket === peer ? 500 : 800, socket.pipe.resume);
      }
      machine.schedule(env.client, 1, () => {
        const losesNothing = vi.spyOn(machine, "random").mockReturnValue(0.84);
        kill("supervisor");
        losesNothing.mockRestore();
        // As on a full disk, the record does not name the client, so only its launcher holds the next.
        const file = "/project/.logos/system.json";
        const record = JSON.parse(machine.disk.files.get(file));
        machine.disk.files.set(file, JSON.stringify({ ...record, holders: [] }));
        delay({ supervisor: 1000 });
      });
    };

    kill("supervisor");
    await env.wait(5000);
    expect(await logos.call("a_add", args)).toBe("1,");
  }));

test("a report on a control channel that broke does not undo a later one on the next channel", () =>
  onSystem([], async (logos, { env, machine }) => {
    machine.tap = (direction, socket, { data }) => {
      const state = direction === "sent" && socket.owner.id === "a" && data?.report?.state;
      if (state === "mounting") {
        socket.peer.pipe.pause();
        machine.schedule(socket.peer.owner, 2000, socket.peer.pipe.resume);
      }
      if (state !== "active") return;
      machine.tap = undefined;
      socket.end();
      machine.schedule(socket.owner, 0, () => socket.destroy());
    };
    await logos.mount("a", env.plugin(["a"], 1));
    await env.wait(3000);
    const log = machine.disk.entries({ kind: "event", name: "supervisor" });
    expect(log.findLast(({ process }) => process?.id === "a").process.state).toBe("active");
  }));

test("a mount's tools are known once it is answered, though its event was lost with its router", () =>
  onSystem([], async (logos, { env, machine, kill, delay }) => {
    const toRouter = [...machine.sockets].find(
      ({ owner, peer }) => owner === env.client && peer.owner.id === "router",
    );
    toRouter.pipe.pause();
    machine.tap = (direction, _, { result }) => {
      if (direction !== "received" || result?.id !== "a") return;
      toRouter.destroy();
      kill("all");
      delay({ a: 1000 });
    };
    await logos.mount("a", env.plugin(["a"], 1));
    expect(await logos.call("a_add", args)).toBe("1,");
  }));

test("a mount that failed has no tools once it is answered, though the event for that is slow", () =>
  onSystem([], async (logos, { env, machine }) => {
    const { pipe } = [...machine.sockets].find(
      ({ owner, peer }) => owner === env.client && peer.owner.id === "router",
    );
    machine.tap = (direction, { owner }, { type, node }) => {
      if (direction !== "received" || owner !== env.client || type !== "online" || node.id !== "b")
        return;
      machine.tap = undefined;
      pipe.pause();
      machine.schedule(env.client, 2000, pipe.resume);
    };
    await expect(logos.mount("b", env.plugin(["b"], 3))).rejects.toThrow(/broken/);
    await expect(logos.call("b_look")).rejects.toMatchObject({ code: "unknown_tool" });
  }));

test("a plugin serves only once callers would wait for it", () =>
  onSystem([], async (logos, { env, machine, processOf, kill }) => {
    for (const { owner, peer, pipe } of machine.sockets) {
      if (owner.id !== "router" || peer.owner !== processOf("supervisor")) continue;
      pipe.pause();
      machine.schedule(owner, 2000, pipe.resume);
    }
    const mounted = logos.mount("a", env.plugin(["a"], 1));
    machine.tap = (direction, { owner }, { name }) => {
      if (direction !== "received" || owner.id !== "a" || name !== "a_add") return;
      machine.tap = undefined;
      kill("a");
    };
    await env.wait(1000);
    await expect(logos.call("a_add", args)).rejects.toMatchObject({ code: "unknown_tool" });
    await mounted;
    expect(await logos.call("a_add", args)).toBe("1,");
  }));

test("an rm that is refused because a prompt came first lets that prompt finish", () =>
  onSystem(["a"], async (logos, { env, machine, processOf, stall }) => {
    const session = logos.session("s");
    await session.prompt("[]");
    // The supervisor finds the session idle, but its order to stop arrives only after the prompt.
    const [worker, supervisor] = [processOf("worker:1"), processOf("supervisor")];
    for (const { owner, peer, pipe } of machine.sockets) {
      if (owner !== worker || (peer.owner !== supervisor && peer.owner.id !== "router")) continue;
      pipe.pause();
      machine.schedule(worker, 300, pipe.resume);
    }
    stall(processOf("a"), 600);
    const removing = session.remove().catch(({ message }) => message);
    await env.wait(100);
    const turn = session.prompt(JSON.stringify([[{ name: "a_pay", args }]]));
    expect(await removing).toMatch(/was not removed: it has work/);
    await turn;
    expect(worldOf(env).paid).toBe("+1,");
  }));

test("an idempotent call that may have run is not then said to have been refused", () =>
  onSystem(["a", "c"], async (logos, { env, machine, kill, delay }) => {
    let unmounted;
    machine.beforeEffect = () => {
      if (!worldOf(env).shipped) return;
      machine.beforeEffect = () => {};
      kill("c");
      delay({ c: 1000 });
      machine.schedule(env.client, 0, () => {
        unmounted = logos.unmount("a");
      });
    };
    await expect(logos.call("c_ship", args)).rejects.toMatchObject({ code: "outcome_unknown" });
    await unmounted;
    await expect(logos.call("c_ship", args)).rejects.toMatchObject({ code: "missing_need" });
  }));

test("a new supervisor waits for the old one's clients, though the one that started it has left", () =>
  onSystem([], async (logos, { env, machine, kill, stall }) => {
    const slow = machine.spawn("client:slow");
    const other = await machine.within(slow, () => env.start({ plugins: {} }));
    stall(slow, 3000);
    kill("supervisor");
    await env.wait(1500);
    await logos.close();
    await env.wait(3000);
    expect((await machine.within(slow, () => other.session("s").prompt("[]"))).text).toBe("[]");
  }));

test("a tool does not report plain failure for a call of its own whose effect went unrecorded", () =>
  onSystem(["a"], async (logos, { env, machine }) => {
    const tools = { buy: { effect: "idempotent", run: (given, ctx) => ctx.call("a_pay", given) } };
    await logos.mount(
      "shop",
      env.provide("/project/shop.ts", () => ({ tools })),
    );
    machine.disk.errors.push({
      of: "write",
      count: 1,
      hits: ({ id }) => id === "a" && !!worldOf(env).paid,
    });
    await expect(logos.call("buy", args)).rejects.toMatchObject({ code: "outcome_unknown" });
    expect(worldOf(env).paid).toBe("+1,");
  }));

test("a plugin forgets a removed session, though the announcement was lost", () =>
  onSystem(["a"], async (logos, { env, machine }) => {
    const session = logos.session("s");
    await session.prompt(JSON.stringify([[{ name: "a_add", args }]]));
    const link = [...machine.sockets].find(
      ({ owner, peer }) => owner.id === "a" && peer.owner.id === "router",
    );
    link.pipe.pause();
    await session.remove();
    await env.wait(500);
    link.destroy();
    await env.wait(1000);
    expect(machine.disk.entries({ kind: "plugin", name: "a" }).at(-1).type).toBe("forgotten");
  }));

test("retention spares a session that takes a prompt after the index has listed it", () => {
  const env = new sim.SimEnvironment();
  const config = { plugins: { a: env.plugin(["a"], 1) }, approval: { a_add: true } };
  return env.run(async () => {
    const [client, logos] = [await env.open(config), await env.start(config)];
    const session = logos.session("s");
    await session.prompt("[]");
    await env.wait(10);
    // The pass waits for the idle harness to exit, which takes a second.
    const pass = client.ask("logos:gc", { retention: { sessionsMs: 1 } });
    await env.wait(500);
    await expect(session.prompt(JSON.stringify([[{ name: "a_add", args }]]))).rejects.toThrow();
    expect((await pass).removed).toEqual([]);
    expect(await session.pending()).toHaveLength(1);
  });
});

test("an erasure is finished though its client and all else are killed, at any of its steps", async () => {
  let [isAnswered, finished] = [false, 0];
  for (let step = 0; !isAnswered; step += 4) {
    await onSystem(["a"], async (logos, { env, machine, kill }) => {
      await logos.session("doomed").prompt(JSON.stringify([[{ name: "a_put", args }]]));
      const eraser = machine.spawn("client");
      const own = await machine.within(eraser, () => env.start({ plugins: {} }));
      let left = step;
      machine.beforeEffect = () => {
        if (left-- !== 0) return;
        machine.signal(eraser.pid, "SIGKILL");
        kill("all");
      };
      void machine
        .within(eraser, () => own.session("doomed").erase())
        .then(() => {
          isAnswered = left >= 0;
        });
      await env.wait(5000);
      const { streams, files } = machine.disk;
      if (streams.has("session/doomed")) return expect(finished).toBe(0);
      const texts = [...streams.values()].map((each) => [each.lines, ...each.attachments].join());
      expect([...texts, ...files.values()].filter((text) => text.includes("doomed"))).toEqual([]);
      finished += 1;
    });
  }
  expect(finished).toBeGreaterThan(5);
});

test("an observer that is restarted after an erasure does not record the old events again", () =>
  onSystem(["a"], async (logos, { env, machine, kill }) => {
    await logos.session("doomed").prompt("[]");
    await logos.session("doomed").erase();
    kill("observer");
    await env.wait(1000);
    const events = machine.disk.entries({ kind: "event", name: "observer" });
    expect(events.at(-1).epoch).toBe(2);
    expect(JSON.stringify(events)).not.toContain("doomed");
  }));

test("a session whose undo is stopped by an error of the disk gives up its harness", () =>
  onSystem(["a"], async (logos, { env, machine }) => {
    const session = logos.session("s");
    await session.prompt(JSON.stringify([[{ name: "a_put", args }]]));
    machine.disk.errors.push({ of: "write", count: 1, hits: ({ id }) => id === "a" });
    await expect(session.undo()).rejects.toThrow(/An undo of this session has begun/);
    await env.wait(3000);
    const rows = await (await env.open({ plugins: { a: env.plugin(["a"], 1) } })).processes();
    expect(rows.map(({ id }) => id)).toEqual(expect.arrayContaining(["a"]));
    expect(rows.map(({ id }) => id)).not.toContain("session:s");
    await session.undo();
    expect(worldOf(env)["a.x"]).toBeUndefined();
  }));

test("a client whose next supervisor cannot start says that its requests may have been taken", () =>
  onSystem(["a"], async (logos, { env, machine, processOf, kill, stall }) => {
    const session = logos.session("s");
    await session.prompt(JSON.stringify([[{ name: "a_put", args }]]));
    stall(processOf("a"), 60_000);
    const undone = session.undo().catch(({ message }) => message);
    await env.wait(200);
    machine.disk.errors.push({ of: "write", count: 1, hits: ({ id }) => id === "supervisor" });
    kill("supervisor");
    expect(await undone).toMatch(/may have been recorded/);
  }));

/** Plays requests to sessions one after another, and checks the invariants. */
const inOrder = (...requests) => inOrderOn(new sim.SimEnvironment(), requests);

function inOrderOn(env, requests) {
  const acts = requests.map(([session, request]) => ({ client: 0, session, after: 1e6, request }));
  const schedule = { chart: true, steps: [{ acts, faults: [], seed: 1 }], tidy: true };
  return sim.playSessions(env, schedule);
}

const callOf = (kind) => ({ plugin: "a", kind, ms: 0 });

test.each([
  ["still waits", []],
  ["was removed", [["s", { type: "remove", force: true }]]],
])("an imported copy leaves alone its original's sub-agent, which %s", async (_, between) => {
  const { exchanges, toolEvents } = await inOrder(
    ["s", { type: "prompt", depth: 1, rounds: [[callOf("pay")], [callOf("ask")]] }],
    ["s", { type: "import", keep: 100 }],
    ...between,
    ["copy", { type: "resume" }],
  );
  expect(exchanges.find(({ request }) => request.type === "resume").result).toMatch(
    /outcome_unknown/,
  );
  expect(toolEvents.filter(({ what, n }) => what === "pay" && n === 1)).toHaveLength(1);
});

test("an undo that cannot stop a sub-agent says that it has begun", () => {
  const env = new sim.SimEnvironment();
  const { errors } = env.machine.disk;
  const isUndoing = () =>
    env.machine.disk.entries({ kind: "session", name: "s" }).at(-1)?.type === "undo.begin";
  errors.push({
    of: "write",
    count: 1,
    hits: (_process, stream) => stream.startsWith("session/s.") && isUndoing(),
  });
  const requests = [
    ["s", { type: "prompt", depth: 1, rounds: [[callOf("ask")]] }],
    ["s", { type: "undo", keep: 0 }],
  ];
  return inOrderOn(env, requests).then(({ exchanges }) =>
    expect(exchanges[1].error.message).toMatch(/Cannot stop.*has begun/),
  );
});

// At 55 hundredths of the log, the call has been made and has no result yet.
test.each([
  ["fork", 100],
  ["import", 100],
  ["import", 55],
])(
  "an undo of a %s of %i hundredths takes back none of its original's calls",
  async (type, keep) => {
    const { marks } = await inOrder(
      ["s", { type: "prompt", depth: 0, rounds: [[callOf("put")]] }],
      ["s", { type, keep }],
      ["copy", { type: "undo", keep: 0 }],
    );
    expect(marks).toEqual(["s#1"]);
  },
);

function onBus(work) {
  const net = new sim.SimBus(1);
  return net.run(async () => {
    await net.startRouter();
    const holder = await net.join("n");
    await work(net, holder, holder.bus.table.node("n"), await net.connect());
  });
}

test("a node outlives a claim of its own that comes late, on a connection that it has given up", () =>
  onBus(async (net, { bus }, node, { link }) => {
    link.send({ type: "register", node });
    await net.wait(1000);
    expect([bus.closed, bus.connected]).toEqual([undefined, true]);
  }));

test("a dead holder does not keep its id, though its connection has yet to close", () =>
  onBus(async (net, { process }, node, { link, received }) => {
    process.cleanups.clear();
    net.kill(process);
    link.send({ type: "register", node: { ...node, incarnation: "next", pid: undefined } });
    await net.wait(1000);
    expect(received.at(-1)).toEqual({ type: "registered", id: "n" });
  }));

test("an unmount closes its tools even if the supervisor's link was lost in the middle of it", () => {
  const provides = [{ name: "add", effect: "read" }];
  const online = (expects) => ({
    type: "online",
    node: { id: "supervisor", provides: [], expects },
  });
  const [first, next] = [new sim.Registry(), new sim.Registry()];
  first.apply(online([{ id: "a", provides, leaving: true }]));
  first.apply({ type: "offline", id: "supervisor" });
  next.apply(first.snapshot());
  for (const table of [first, next]) table.apply(online([]));
  expect([first.dependency("add"), next.dependency("add")]).toEqual(["closed", "closed"]);
});

test("a plugin subscribes to removals before it registers, so none falls before its subscription", () =>
  onSystem(["a"], async (logos, { machine }) => {
    const sent = [];
    machine.tap = (direction, { owner }, { type, topics }) => {
      if (direction !== "sent" || owner.id !== "a") return;
      if (type === "register" || topics?.includes("logos:removal")) sent.push(type);
    };
    await logos.restart("a");
    expect(sent).toEqual(["subscribe", "register"]);
  }));

test.each(["closes", "is killed", "is cut off"])(
  "a queued prompt keeps its place though its client %s",
  (fate) => {
    const env = new sim.SimEnvironment();
    const { machine } = env;
    const config = { plugins: { a: env.plugin(["a"], 1) }, limits: { runningSessions: 1 } };
    return env.run(async () => {
      const first = await env.open(config);
      const other = machine.spawn("client");
      const second = await machine.within(other, () => env.start(config));
      // The one running slot is taken by a session that waits for a slow plugin.
      machine.processes.get(env.pidOf("a")).stalledUntil = machine.now + 2000;
      for (const [id, calls] of [
        ["t", [[{ name: "a_add", args }]]],
        ["s", []],
      ]) {
        void machine.within(other, () =>
          second
            .session(id)
            .prompt(JSON.stringify(calls))
            .catch(() => {}),
        );
        await env.wait(400);
      }
      const types = () =>
        machine.disk.entries({ kind: "session", name: "s" }).map(({ type }) => type);
      const queued = (await first.processes()).filter(({ state }) => state === "queued");
      expect([queued.length, types().at(-1)]).toEqual([1, "prompt.queued"]);
      const later = (await env.start(config)).session("u").prompt("[]");
      await env.wait(200);
      if (fate === "is cut off") machine.cutOff(other);
      else if (fate === "closes") await machine.within(other, () => second.close());
      else machine.signal(other.pid, "SIGKILL");
      await env.wait(5000);
      expect(types().filter((type) => /^(prompt|turn\.end)$/.test(type))).toEqual([
        "prompt",
        "turn.end",
      ]);
      await later;
      const begunAt = (name) =>
        machine.disk.entries({ kind: "session", name }).find(({ type }) => type === "prompt").at;
      expect(begunAt("s")).toBeLessThan(begunAt("u"));
    });
  },
);

test("a dead worker's session goes on at once, though its client has left", () => {
  const env = new sim.SimEnvironment();
  const { machine } = env;
  const config = { plugins: { a: env.plugin(["a"], 1) } };
  return env.run(async () => {
    await env.open(config);
    const other = machine.spawn("client");
    const logos = await machine.within(other, () => env.start(config));
    machine.processes.get(env.pidOf("a")).stalledUntil = machine.now + 600;
    const prompt = JSON.stringify([[{ name: "a_add", args }]]);
    void machine.within(other, () =>
      logos
        .session("s")
        .prompt(prompt)
        .catch(() => {}),
    );
    await env.wait(400);
    machine.signal(other.pid, "SIGKILL");
    env.injectFault({ action: "kill", target: "harness" });
    await env.wait(800);
    expect(machine.disk.entries({ kind: "session", name: "s" }).at(-1).type).toBe("turn.end");
  });
});

test("a new supervisor leaves each running session in the worker that has it", () =>
  onSystem(["a"], async (logos, { env, machine, processOf, kill, stall }) => {
    stall(processOf("a"), 3000);
    const turn = logos.session("s").prompt(JSON.stringify([[{ name: "a_add", args }]]));
    await env.wait(400);
    kill("supervisor");
    await env.wait(1500);
    const rows = await (await env.open({ plugins: { a: env.plugin(["a"], 1) } })).processes();
    expect(rows.find(({ id }) => id === "session:s")?.pid).toBe(env.pidOf("worker:1"));
    await turn;
    const types = machine.disk.entries({ kind: "session", name: "s" }).map(({ type }) => type);
    expect(types).not.toContain("resumed");
  }));

test("an undo takes back a call that its plugin had yet to read", () =>
  onSystem(["a"], async (logos, { env, machine, processOf, stall }) => {
    const session = logos.session("s");
    await session.prompt(JSON.stringify([[{ name: "a_get", args }]]));
    stall(processOf("a"), 1000);
    const turn = session.prompt(JSON.stringify([[{ name: "a_put", args }]])).catch(() => {});
    await env.wait(300);
    // The cancel is lost, so only the undo's own request can stop the call.
    machine.cutOff(processOf("worker:1"));
    await env.wait(200);
    const asked = machine.now;
    await session.undo();
    expect(machine.now - asked).toBeGreaterThan(400);
    await Promise.all([turn, env.wait(3000)]);
    expect(worldOf(env)["a.x"]).toBeUndefined();
  }));
