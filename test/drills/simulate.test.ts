// `simulate` as a user's test would call it. Processes, sockets and Logos's storage are stood in for.
import { execFile } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { promisify } from "node:util";
import { LogosError } from "logos-harness";
import { simulate } from "logos-harness/testing";
import { expect, onTestFinished, test, vi } from "vitest";
import { depot, gateProject } from "../support/gate.ts";
import { calling, failure, project, root, scripted } from "../support/project.ts";

const refund = join(root, "examples/refund/logos.json");
const day = 86_400_000;

async function start(options) {
  const system = await simulate(options);
  onTestFinished(() => system.close());
  return system;
}

test("a timer of three days fires when the test has moved the clock that far, and no sooner", async () => {
  const system = await start({ config: refund });
  const startedAt = system.now;
  expect(await system.play({ prompt: "A2" })).toMatchObject({
    state: "withManager",
    context: { amount: 900 },
    text: "A manager has to approve that much.",
  });
  await system.play({ kill: "all" });
  expect((await system.advance(3 * day - 1000)).state).toBe("withManager");
  expect(await system.advance(1000)).toMatchObject({ state: "declined", status: "done" });
  expect(system.now - startedAt).toBeGreaterThanOrEqual(3 * day);
});

test("an outward tool runs only with leave, and a stub takes its place", async () => {
  const steps = [{ prompt: "A1" }, { ring: "coolingOff" }];
  const refusal = await failure((await start({ config: refund })).play(steps));
  expect(refusal).toBeInstanceOf(LogosError);
  expect(refusal.message).toMatch(/before pay, which is outward.*stub/);

  const paid = [];
  const stubbed = await start({ config: refund, stubs: { pay: (args) => paid.push(args) } });
  expect((await stubbed.play(steps)).state).toBe("paid");
  expect(paid).toEqual([{ order: "A1", amount: 20 }]);
  expect(existsSync(join(stubbed.folder, "bank.txt"))).toBe(false);

  const real = await start({ config: refund, allowOutward: true });
  const killed = await real.play([{ kill: "tool@during-tool:pay" }, ...steps]);
  expect(killed.state).toBe("uncertain");
  expect(readFileSync(join(real.folder, "bank.txt"), "utf8")).toBe("paid 20 for A1\n");
  await expect(simulate({ config: refund, stubs: { pya() {} } })).rejects.toThrow(/no tool "pya"/);
});

test("two systems at once keep their own files, clocks and sessions", async () => {
  const app = gateProject();
  const config = app.path("logos.json");
  const [one, two] = await Promise.all([start({ config }), start({ config })]);
  const ends = await Promise.all([
    one.play([{ prompt: "Go" }, { send: "go" }]),
    two.play({ prompt: "Go" }).then(() => two.advance(day)),
    one.play({ prompt: "Go" }, { session: "other" }),
  ]);
  expect(ends.map(({ state }) => state)).toEqual(["shipped", "expired", "waiting"]);
  const prepared = ({ folder }) => readFileSync(join(folder, "prepared"), "utf8");
  expect([prepared(one), prepared(two), existsSync(app.path("prepared"))]).toEqual([
    "xx",
    "x",
    false,
  ]);
  await two.close();
  expect([existsSync(two.folder), (await failure(two.advance(1))).code]).toEqual([
    false,
    "not_running",
  ]);
});

test("a swap runs the migrations of a plugin and of a chart", async () => {
  const app = gateProject();
  const system = await start({ config: app.path("logos.json") });
  const { state } = await system.play([
    { prompt: "Go" },
    { swap: { plugin: "depot", path: app.path("depot-2.mjs") } },
    { kill: "harness@during-migration" },
    { swap: { agent: app.path("gate-2.ts") } },
    { send: "go" },
  ]);
  expect([state, await system.call("count")]).toEqual(["shipped", 102]);
});

test("a tool may wait for a real server, and its sleep of ten seconds takes no real time", async () => {
  const server = createServer((_, response) => response.end("pong")).listen(0, "127.0.0.1");
  await once(server, "listening");
  onTestFinished(() => server.close().closeAllConnections());
  const env = { URL: `http://127.0.0.1:${server.address().port}` };
  const app = project(
    { model: scripted(calling("ping"), "Done."), plugins: { net: { path: "net.mjs", env } } },
    {
      // Real sleeps of this length in all would pass the limit of 30 s on a piece of the user's code.
      "net.mjs": `import { setTimeout as sleep } from "node:timers/promises";
        export default { tools: { ping: { effect: "read", timeoutMs: 600000, async run() {
          for (let i = 0; i < 20; i += 1) await sleep(10_000);
          return [await (await fetch(process.env.URL)).text(), new Date().getUTCFullYear()];
        } } } };`,
    },
  );
  const { calls } = await (await start({ config: app.path("logos.json") })).play({ prompt: "Go" });
  expect(calls).toEqual([{ tool: "ping", args: {}, result: ["pong", 2030] }]);
});

test("a tool's own time limits, its spin on the clock and its variables work as in a process", async () => {
  const app = project(
    { plugins: { p: { path: "p.mjs", env: { DB: "test" } } } },
    {
      "p.mjs": `import { execSync } from "node:child_process";
        import fs from "node:fs";
        const read = (run) => ({ effect: "read", run });
        export default { reset() { throw new Error("only a property resets"); }, tools: {
          raced: read(() => Promise.race([
            new Promise((_, reject) => setTimeout(reject, 5000, new Error("too slow"))),
            fs.promises.stat(".").then(() => "in time"),
          ])),
          spin: read(() => { for (const end = Date.now() + 20; Date.now() < end; ); return "spun"; }),
          child: read(() => execSync("echo $DB", { encoding: "utf8" }).trim()),
        } };`,
    },
  );
  const system = await start({ config: app.path("logos.json") });
  const results = [
    await system.call("raced"),
    await system.call("spin"),
    await system.call("child"),
  ];
  expect([...results, process.env.DB]).toEqual(["in time", "spun", "test", undefined]);
});

test("fake timers are refused, since nothing would ever run", async () => {
  vi.useFakeTimers();
  const refusal = await failure(simulate({ config: refund })).finally(() => vi.useRealTimers());
  expect(refusal.message).toMatch(/fake timers/);
});

test("a plugin that ends its process fails the test, and does not end the runner", async () => {
  const app = project(
    { plugins: { p: "p.mjs" } },
    {
      "p.mjs":
        'export default { tools: { quit: { effect: "read", run: () => process.exit(0) } } };',
    },
  );
  const system = await start({ config: app.path("logos.json") });
  await expect(system.call("quit")).rejects.toThrow(/"p" ended its own process/);
});

test("a live model is never asked", async () => {
  const model = { provider: "openai-compatible", baseUrl: "http://127.0.0.1:1/v1", model: "m" };
  const config = project({ model }).path("logos.json");
  expect((await (await start({ config })).play({ prompt: "Hi" })).error.message).toMatch(
    /asks no live model. Give it a "script"/,
  );
  const system = await start({ config, script: ({ prompt }) => `${prompt}!` });
  expect((await system.play({ prompt: "Hi" })).text).toBe("Hi!");
});

test("it works under Node's own test runner, which then exits", async () => {
  const app = gateProject(
    {},
    {
      "depot.mjs": `${depot()} setInterval(() => fs.writeFileSync("heartbeat", ""), 1);`,
      "gate.test.mjs": `import assert from "node:assert/strict";
        import { test } from "node:test";
        import { checkAgent, simulate } from "logos-harness/testing";
        test("simulate", async () => {
          const system = await simulate();
          await system.play({ prompt: "Go" });
          assert.equal((await system.advance(${day})).state, "expired");
          await system.close();
        });
        test("checkAgent", async () => assert((await checkAgent({ cases: 5, seed: 1 })).ok));`,
    },
  );
  mkdirSync(app.path("node_modules"));
  symlinkSync(root, app.path("node_modules/logos-harness"));
  const args = ["--test", "--test-reporter=tap", "gate.test.mjs"];
  const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: app.folder });
  expect([stdout.includes("# pass 2"), existsSync(app.path("heartbeat"))]).toEqual([true, false]);
});
