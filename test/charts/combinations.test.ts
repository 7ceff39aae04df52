// Each test has two features of a chart meet, such as a cancel and a retry that is waiting.

import { expect, test } from "vitest";
import { chartProject, hourMs, keptBy } from "../support/chart.ts";
import { long } from "../support/long.ts";
import { failure, fixture } from "../support/project.ts";

/** Returns an agent's file. A prompt takes its machine from `ready` to the state `working`. */
const agentWith = ({ before = "", actors = "", states, more = "" }) => `
  import { defineAgent, map, retry, savepoint, steps, subAgent } from "logos-harness";
  import { assign, sendParent, sendTo, setup } from "xstate";
  import ${JSON.stringify(fixture("clock.cjs"))};
  const keep = assign({ kept: ({ context, event }) => [...context.kept, event] });
  const call = (name, args, onDone) => ({ src: "tool", input: { name, args }, onDone });
  const childWith = (states) => ({
    child: { machine: setup({ actors: steps }).createMachine({ initial: "first", states: { ...states, done: { type: "final" } } }) },
  });
  const start = savepoint("start");
  ${before}
  export default defineAgent({ ${more} machine: setup({ actors: { ...steps, ${actors} } }).createMachine({
    id: "m", context: { kept: [] }, initial: "ready",
    states: { ready: { id: "ready", tags: "idle", on: { prompt: "working" } }, ${states} },
  }) });`;

async function system(agent) {
  const big = `export default { tools: { big: { effect: "read", run: () => "x".repeat(3e6) } } };`;
  const made = await chartProject(
    { agent: "agent.js" },
    { "agent.js": agentWith(agent), "big.js": big },
  );
  const logos = await made.app.start();
  return { ...made, logos, session: logos.session("s") };
}

const parentOf = (childStates, working = `invoke: { src: "child", onDone: "ready" }`) => ({
  before: `const agents = childWith({ ${childStates} });`,
  actors: `child: subAgent(agents, "child"), undo: start.undo`,
  states: `working: { ${working} }, undoing: { invoke: { src: "undo", onDone: { target: "ready", actions: keep } } }`,
  more: "agents,",
});

const waitingMap = {
  actors: `all: map(retry(steps.tool, { backoffMs: ${hourMs} }), { concurrency: 1, id: ({ name }) => name })`,
  states: `working: {
    tags: "idle",
    on: { "logos.abort": { target: "ready", actions: keep } },
    invoke: { src: "all", input: ({ event }) => JSON.parse(event.text), onDone: "ready" },
  }`,
};

async function untilBackoff({ app, world, session }) {
  const items = [{ name: "look" }, { name: "bump", args: { fail: true } }, { name: "send" }];
  const turn = failure(session.prompt(JSON.stringify(items)));
  await world.run(2);
  await expect.poll(() => app.entries("s", "tool.result")).toHaveLength(2);
  return { turn };
}

test("a retry that waits is a running step, even in an idle state, and a cancel gives its last error", async () => {
  const made = await system(waitingMap);
  const { turn } = await untilBackoff(made);
  expect(made.app.entries("s", "turn.end")).toEqual([]);
  await made.session.cancel();
  expect((await turn).code).toBe("cancelled");
  expect((await keptBy(made.session))[0].steps).toMatchObject([
    { id: "look", output: "look done" },
    { id: "bump", error: { code: "tool_failed" } },
  ]);
});

test("a fork that is taken while a retry waits leaves the rest of the map to its original", async () => {
  const made = await system(waitingMap);
  const { turn } = await untilBackoff(made);
  const fork = await made.session.fork({ as: "f", at: made.app.entries("s").length });
  await fork.prompt("[]");
  expect(made.app.entries("f", "turn.end")[0].error.message).toMatch(/is a fork of/);
  expect(made.world.runs).toHaveLength(2);
  await made.session.cancel();
  await turn;
});

test.runIf(long)("a map whose results grow too large to record still has its cleanup", async () => {
  const { logos, app, session } = await system({
    actors: `all: map(steps.tool.named("big"), { concurrency: 1 })`,
    states: `working: { on: { "logos.abort": { target: "ready", actions: keep } }, invoke: { src: "all", input: Array(7).fill({}) } }`,
  });
  await logos.mount("big", app.path("big.js"));
  expect((await failure(session.prompt("Go"))).message).toMatch(/16 MiB/);
  expect((await keptBy(session))[0].steps[0]).toMatchObject({ output: null, omitted: true });
});

test("an undo step leaves alone the finished items of a map that is still running", async () => {
  const { world, logos, session } = await system({
    actors: "all: map(steps.tool, { concurrency: 1 }), undo: start.undo",
    states: `working: { entry: start, initial: "mapping",
      invoke: { src: "all", input: [{ name: "bump" }, { name: "look", args: { hold: true } }], onDone: "ready" },
      states: { mapping: { on: { undo: "undoing" } }, undoing: { invoke: { src: "undo", onDone: "undone" } }, undone: {} } }`,
  });
  const turn = session.prompt("Go");
  const looking = await world.run(2);
  await session.send({ type: "undo" });
  await expect.poll(async () => (await session.snapshot()).value).toEqual({ working: "undone" });
  looking.release();
  await turn;
  expect(await logos.call("total")).toBe(1);
});

test("an undo step lists a sub-agent that began before its savepoint as left", async () => {
  const { session } = await system(
    parentOf(
      `first: { entry: sendParent({ type: "hello" }), on: { go: "bumping" } }, bumping: { invoke: call("bump", {}, "done") }`,
      `invoke: { id: "c", src: "child", onDone: "undoing" }, on: { hello: { actions: [start, sendTo("c", { type: "go" })] } }`,
    ),
  );
  await session.prompt("Go");
  expect((await keptBy(session))[0].output.left).toMatchObject([
    { reason: "it began before the savepoint" },
  ]);
});

test("a renamed savepoint stops the session until a migration maps it", async () => {
  const saga = (name, more) => ({
    before: `const point = savepoint("${name}");`,
    actors: "undo: point.undo",
    states: `working: { entry: point, invoke: call("bump", {}, "asking") },
      asking: { tags: "idle", on: { reject: "undoing" } }, undoing: { invoke: { src: "undo", onDone: "ready" } }`,
    more,
  });
  const { app, logos, session } = await system(saga("old"));
  await session.prompt("Go");
  await app.waitForHarnessExit("s");
  app.write("agent.js", agentWith(saga("new")));
  expect((await failure(session.send("reject"))).message).toMatch(/savepoint "old".*"new"/);
  await app.waitForHarnessExit("s");
  const migrate =
    "version: 2, migrate: (stored) => ({ ...stored, savepoints: { new: stored.savepoints.old } }),";
  app.write("agent.js", agentWith(saga("new", migrate)));
  await session.send("reject");
  expect(await logos.call("total")).toBe(0);
});

const tidyingChild = (tidying) =>
  parentOf(
    `first: { invoke: call("look", { hold: true }), on: { "logos.abort": "tidying" } }, tidying: { ${tidying} }`,
  );

test.each([
  ["a forced cancel", (session) => session.cancel({ force: true })],
  ["an undo", (session) => session.undo()],
])("%s ends the cleanup of a sub-agent", async (_, interrupt) => {
  const { app, world, session } = await system(tidyingChild(`after: { ${hourMs}: "done" }`));
  const turn = failure(session.prompt("Go"));
  await world.run(1);
  const [{ session: child }] = app.entries("s", "agent.call");
  const cancelling = session.cancel();
  await expect.poll(() => app.entries(child, "event")).toHaveLength(1);
  await interrupt(session);
  expect([await cancelling, (await turn).code]).toEqual([true, "cancelled"]);
  expect(app.entries(child, "turn.end")[0].error.message).toMatch(/cleanup did not finish/);
  await app.expectVerified();
});

test("a call in the cleanup of a sub-agent is approved through its parent", async () => {
  const agent = agentWith(tidyingChild(`invoke: call("send", {}, "done")`));
  const { app, world } = await chartProject(
    { agent: "agent.js", approval: { send: true } },
    { "agent.js": agent },
  );
  const session = (await app.start()).session("s");
  const turn = failure(session.prompt("Go"));
  await world.run(1);
  const cancelling = session.cancel();
  await expect.poll(() => session.pending()).toMatchObject([{ tool: "send" }]);
  expect((await failure(session.approve())).code).toBe("cancelled");
  await Promise.all([cancelling, turn]);
  expect(world.runs.map(({ tool }) => tool)).toEqual(["look", "send"]);
});

test("a sub-agent that relays its own abort does not abort its parent", async () => {
  const { app, session } = await system(
    parentOf(
      `first: { invoke: call("nowhere", {}), on: { "logos.abort": { target: "done", actions: sendParent(({ event }) => event) } } }`,
      `invoke: { src: "child" }, on: { "logos.abort": "ready" }`,
    ),
  );
  expect((await failure(session.prompt("Go"))).code).toBe("unknown_tool");
  const [{ session: child }] = app.entries("s", "agent.call");
  expect(app.entries(child, "event.ignored")).toMatchObject([{ event: "logos.abort" }]);
});

test.runIf(long)("a cleanup that waits for a sub-agent outlasts an outage", async () => {
  const agent = agentWith({
    ...parentOf(`first: { invoke: call("put", { hold: true }, "done") }`),
    states: `working: { invoke: call("nowhere", {}), on: { "logos.abort": "tidying" } },
      tidying: { invoke: { src: "child", onDone: { target: "ready", actions: keep } } }`,
  });
  const { world, app, advanceClock, spawnWithClock } = await chartProject(
    { agent: "agent.js" },
    { "agent.js": agent },
  );
  (await app.connect())
    .session("s")
    .prompt("Go")
    .catch(() => {});
  await world.run(1);
  await app.killAll();
  advanceClock(hourMs);
  await spawnWithClock("up", "--detach").done;
  const steps = () => app.entries("s", "step").filter(({ event }) => event === "logos.abort");
  await expect.poll(steps).toHaveLength(3);
  (await world.run(2)).release();
  await expect.poll(() => app.entries("s", "turn.end")).toHaveLength(1);
  expect(app.entries("s", "turn.end")[0].error.message).not.toMatch(/did not finish/);
});

test.runIf(long)(
  "a resume of the parent goes on with the sub-agents whose chart has been mended",
  async () => {
    const gated = (state) => ({
      ...parentOf(
        `first: { always: "${state}" }, ${state}: { on: { go: "bumping" } }, bumping: { invoke: call("bump", {}, "done") }`,
        `invoke: { id: "c", src: "child", onDone: "ready" }, on: { go: { actions: sendTo("c", { type: "go" }) } }`,
      ),
    });
    const { app, logos, session } = await system(gated("gate"));
    await session.send({ type: "prompt", text: "Go" });
    const [{ session: child }] = app.entries("s", "agent.call");
    const edit = async (state) => {
      for (const id of ["s", child]) await app.waitForHarnessExit(id);
      app.write("agent.js", agentWith(gated(state)));
    };
    await edit("barrier");
    expect((await failure(session.send("go"))).message).toMatch(
      /runs the sub-agent "child", cannot go on/,
    );
    expect((await failure(session.resume())).code).toBe("chart_changed");
    await edit("gate");
    await session.resume();
    expect(await logos.call("total")).toBe(1);
  },
);

test("a cancel that discards a changed chart says that it had no cleanup", async () => {
  const resting = (state) => ({
    states: `working: { always: "${state}" }, ${state}: { tags: "idle", on: { "logos.abort": "ready" } }`,
  });
  const { app, session } = await system(resting("paused"));
  await session.prompt("Go");
  await app.waitForHarnessExit("s");
  app.write("agent.js", agentWith(resting("onHold")));
  expect((await app.logos("cancel", "s")).stderr).toMatch(/has had no cleanup. `logos undo s`/);
});
