import { cpSync, existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { inBrowser, inspect, open } from "../support/browser.ts";
import { deployment, machine, machineOf, waitForMachines } from "../support/cluster.ts";
import { has, peerIn } from "../support/languages.ts";
import { long } from "../support/long.ts";
import { faultyProxy, hasNats } from "../support/nats.ts";
import {
  callsPrompt,
  expectFailure,
  failure,
  isRunning,
  kill,
  makeCalls,
  pluginText,
  project,
  root,
  waitForExit,
} from "../support/project.ts";
import { startWorld } from "../support/world.ts";

/** Starts two machines, of which "a" leads. */
async function pair(config, cluster?, files?) {
  const settings = cluster ?? (await deployment());
  const [a, b] = ["a", "b"].map((name) => machine(name, settings, { ...config }, files));
  const onA = await a.connect();
  const onB = await b.connect();
  await waitForMachines(a, ["a", "b"]);
  return { a, b, onA, onB };
}

describe.skipIf(!hasNats)("a cluster", () => {
  test("runs a pinned plugin on its machine alone, and reads and undoes from any other", async () => {
    const world = await startWorld();
    const python = has.python && { python: { ...peerIn("python", world, "py_"), machine: "b" } };
    const plugins = { till: { ...world.plugin("till.ts"), machine: "b" }, ...python };
    const { a, b, onA } = await pair({ plugins });
    const calls = [
      ["note", { text: "kept" }],
      ["book", { order: "o" }],
      ...(python ? [["py_double", { n: 2 }]] : []),
    ];
    await expect
      .poll(async () => (await a.processes()).filter(({ state }) => state !== "active"))
      .toEqual([]);
    const { results } = await makeCalls(onA.session("s"), ...calls);
    expect(results.slice(1)).toEqual(["booked", ...(python ? ["4"] : [])]);
    expect([b.read("note"), existsSync(a.path("note"))]).toEqual(["kept", false]);

    // Calls to the pinned plugin wait for its machine, and go to no other.
    await b.logos("down");
    // The leader learns of the stop when it next polls the machines, well before the lease runs
    // out.
    await expect
      .poll(() => a.row("till"), { timeout: 15_000 })
      .toMatchObject({ state: "waiting", waitingFor: ["machine b"] });
    expectFailure(await a.logos("swap", "till"), 1, /its machine, "b", is not up/);
    const booked = onA.call("booked");
    expect((await b.json("log", "s")).at(-1).type).toBe("turn.end");
    await b.connect();
    expect(await booked).toEqual({ o: 1 });
    expect((await a.logos("undo", "s")).code).toBe(0);
    expect([existsSync(b.path("note")), await onA.call("booked")]).toEqual([false, {}]);
    await b.expectVerified();
    expect([a, b].map(({ home }) => existsSync(join(home, "sessions")))).toEqual([false, false]);
  });

  test.runIf(long)("waits for a pinned plugin after the whole cluster has been down", async () => {
    const count = (step) =>
      pluginText(
        `state: { n: 0 }, tools: { count: { effect: "state", run: (_, { state }) => (state.n += ${step}) } }`,
      );
    const cluster = await deployment();
    const plugins = { p: { path: "p.js", machine: "b" } };
    const config = { plugins, approval: { count: false } };
    const a = machine("a", cluster, config);
    const b = machine("b", cluster, config, { "p.js": count(1), "q.js": count(10) });
    const up = async (app) => (await app.logos("up", "--detach")).stderr;
    const started = "Logos is up. Stop it with `logos down`.\n";
    expect(await up(a)).toBe(`warning: "p" waits for its machine, "b".\n${started}`);
    expect(await up(b)).toContain(started);
    await expect.poll(async () => (await a.row("p")).state).toBe("active");
    expect((await b.logos("swap", "p", "q.js")).stderr).toMatch(/runs on "b", and offers count/);
    expectFailure(await b.logos("mount", "q", "q.js"), 2, /by "a", which leads.*no file/s);
    expectFailure(await b.logos("mount", "q"), 2, /config of "a", which leads, has no plugin/);
    const lost = await b.logos("mount", "q", '{"path": "q.js", "machine": "c"}');
    expect(lost.stderr).toBe('Mounted "q". It waits for machine c, which is not up.\n');
    for (const app of [b, a]) await app.logos("down");

    const counted = (await a.connect()).call("count");
    expect(await a.row("p")).toMatchObject({ state: "waiting", provides: ["count"] });
    await up(b);
    expect(await counted).toBe(10);
  });

  test.runIf(long)(
    "leaves running calls alone when its leader, a supervisor or a router is killed",
    async () => {
      const world = await startWorld();
      const { a, b, onA } = await pair({
        plugins: { till: { ...world.plugin("till.ts"), machine: "b" } },
      });
      await expect.poll(() => machineOf(a, "till")).toBe("b");
      await expect.poll(async () => (await a.row("till")).state).toBe("active");
      const turn = makeCalls(onA.session("s"), ["pay", { hold: true }], ["book", { order: "o" }]);
      const { pid, release } = await world.run(1);
      await a.kill("supervisor");
      await a.kill("router:b");
      await a.kill("supervisor:b");
      await b.logos("up", "--detach");
      await a.kill("router:a");
      expect(await a.row("till")).toMatchObject({ pid, restarts: 0 });
      release();
      expect((await turn).results).toEqual(["pay done", "booked"]);

      // The plugin has been adopted twice, and is still restarted when it dies.
      await kill(pid);
      expect(await onA.call("booked")).toEqual({ o: 1 });
      expect(world.runs.map(({ tool }) => tool)).toEqual(["pay", "book"]);
    },
  );

  test("stops a machine that is cut off before its work moves, and takes it back", async () => {
    const world = await startWorld();
    const cluster = { ...(await deployment()), leaseMs: 6000 };
    const proxy = await faultyProxy([{ port: Number(new URL(cluster.nats[0]).port) }]);
    const config = { plugins: { till: world.plugin("till.ts") } };
    const [a, b] = [
      machine("a", { ...cluster, nats: proxy.urls }, config),
      machine("b", cluster, config),
    ];
    await a.connect();
    const onB = await b.connect();
    await onB.call("book", { order: "before" });
    const turn = makeCalls(onB.session("s"), [
      ["pay", { hold: true }],
      ["ship", { hold: true }],
    ]);
    const { pid } = await world.run(3);
    proxy.cut();
    const again = await world.run(4);
    expect([again.tool, again.machine, isRunning(pid)]).toEqual(["ship", "b", false]);
    again.release();
    expect((await turn).results).toEqual([expect.stringContaining("outcome_unknown"), "ship done"]);
    expect([await onB.call("booked"), world.runs.length]).toEqual([{ before: 1 }, 4]);
    expectFailure(await a.logos("ps"), 0, /cut off from NATS at nats:\/\/127/);

    proxy.restore();
    await waitForMachines(b, ["a", "b"]);
    await b.logos("down");
    expect(await a.json("call", "booked")).toEqual({ before: 1 });
  });

  test.runIf(long)(
    "stops a machine whose supervisor is frozen, and wakes its timers elsewhere",
    async () => {
      const world = await startWorld();
      const agent = `import { defineAgent, steps } from "logos-harness"; import { setup } from "xstate";
      export default defineAgent({ machine: setup({ actors: steps }).createMachine({ initial: "ready", states: {
        ready: { tags: "idle", on: { go: "cooling" } }, cooling: { after: { 6000: "paying" } },
        paying: { invoke: { src: "tool", input: { name: "pay", args: {} }, onDone: "ready" } } } }) });`;
      const config = { agent: "agent.ts", plugins: { till: world.plugin("till.ts") } };
      const { a, onB } = await pair(
        config,
        { ...(await deployment()), leaseMs: 6000 },
        { "agent.ts": agent },
      );
      const pid = a.pidOf("till");
      await onB.session("s").send({ type: "go" });
      process.kill(a.pidOf("supervisor"), "SIGSTOP");
      await waitForExit(pid);
      expect((await world.run(1)).machine).toBe("b");
      await expect.poll(async () => (await onB.session("s").snapshot()).value).toBe("ready");
    },
  );

  test.runIf(long)(
    "mounts, swaps and unmounts from any machine, and keeps a failed swap's old version",
    async () => {
      const version = (n) =>
        pluginText(
          `state: { n: 0 }, tools: { count: { effect: "state", run: (_, { state }) => [${n}, ++state.n] } }`,
        );
      const { a, b, onA, onB } = await pair({}, undefined, { "p.js": version(1) });
      await onA.mount("p", { path: a.path("p.js"), machine: "b" });
      expect(await onA.call("count")).toEqual([1, 1]);
      b.write("p.js", version(2));
      await onB.swap("p");
      expect(await onA.call("count")).toEqual([2, 2]);
      b.write("p.js", "throw new Error('broken')");
      expect((await failure(onA.swap("p"))).message).toMatch(/old version goes on.*broken/s);
      await a.kill("p");
      expect(await onA.call("count")).toEqual([2, 3]);
      await onB.swap("p", { path: b.path("p.js"), machine: "a" });
      expect([await onB.call("count"), await machineOf(b, "p")]).toEqual([[1, 4], "a"]);
      await onB.unmount("p");
      expect((await failure(onA.call("count"))).message).toMatch(/unmounted/);
    },
  );

  inBrowser.skipIf(!long)("is shown whole by any machine's visualizer", async () => {
    const world = await startWorld();
    const { b, onA } = await pair({ plugins: { till: world.plugin("till.ts") } });
    const page = await open((await inspect(b)).url);
    await page.expectText('[data-node="till"]').toMatch(/active.*on a/);
    await page.expectText('[data-node="router:b"]').toMatch(/on b/);
    await page.locator('[data-node="till"]').click();
    await page.button("Kill").click();
    await page.expectText("body").toMatch(/is on "a"/);
    await onA.session("far").prompt(callsPrompt(["book", { order: "seen-from-b" }]));
    await page.link("Sessions").click();
    await page.getByText("far", { exact: true }).click();
    await page.expectText("main").toMatch(/book.*seen-from-b/s);
  });

  test.runIf(long)("gives no session to a machine that has joined for one command", async () => {
    const world = await startWorld();
    const [cluster, config] = [await deployment(), { plugins: { till: world.plugin("till.ts") } }];
    const [a, visitor] = ["a", "visitor"].map((name) => machine(name, cluster, config));
    await a.connect();
    const turn = visitor.spawn(["run", callsPrompt(["pay", { hold: true }]), "--session", "s"]);
    const { release } = await world.run(1);
    expect(await machineOf(visitor, "session:s")).toBe("a");
    release();
    expect((await turn.done).stdout).toContain("pay done");
  });

  test.runIf(long)("passes the usual drill, at each point of a call, and in an undo", async () => {
    const app = project();
    cpSync(join(root, "examples/drills"), app.folder, { recursive: true });
    const { model, plugins } = JSON.parse(app.read("logos.json"));
    app.write("logos.json", JSON.stringify({ model, plugins, cluster: await deployment() }));
    const flags = ["--check", "check.ts", "--allow-outward"];
    const { violations, faults, home } = await app.json("drill", "book file ship pay", ...flags);
    rmSync(home, { recursive: true });
    expect(violations).toEqual([]);
    expect(new Set(faults.map(({ fault }) => /@([\w-]+)/.exec(fault)[1])).size).toBe(10);
  });

  test.runIf(long)("passes every named drill", { timeout: 600_000 }, async () => {
    const drills = await machine("a", await deployment()).json("drill", "paper");
    expect(drills.flatMap(({ violations }) => violations)).toEqual([]);
    expect(drills.map(({ faults }) => faults.length)).toEqual([80, 20, 10, 3, 15, 0]);
  });
});
