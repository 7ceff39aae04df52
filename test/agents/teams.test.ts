import { describe, expect, test } from "vitest";
import {
  callsPrompt,
  expectFailure,
  failure,
  makeCalls,
  pluginText,
  project,
} from "../support/project.ts";
import { eventsUntil, reportingModel, verifiedSystem } from "./system.ts";

const desk = pluginText(`tools: {
  whoami: { effect: "read", run: (_, { owner, agent }) => owner + " " + agent },
  relay: { run: (args, ctx) => ctx.call("send", args) },
  wire: { approval: true, run: (args, ctx) => visit("wire", args, ctx) },
}`);
const clerk = `import { currentSession, defineAgent, steps } from "logos-harness";
  import { emit, setup } from "xstate";
  export default defineAgent({ machine: setup({ actors: steps }).createMachine({
    initial: "ready",
    states: {
      ready: { tags: "idle", on: { prompt: "sending" } },
      sending: { invoke: {
        src: "tool",
        input: { name: "send" },
        onError: { target: "waiting", actions: emit(({ event }) => (
          { type: "reply", text: currentSession().owner + ": " + event.error.code })) },
      } },
      waiting: { tags: "idle", on: { close: "closed" } },
      closed: { type: "final" },
    },
  }) });`;

const agents = {
  support: {
    system: "Help {{owner}}.",
    tools: ["look", "put", "bump", "whoami", "relay", "wire"],
    handoffs: ["billing", "clerk"],
    subagents: ["researcher"],
  },
  billing: { system: "Bill.", model: "big", tools: ["send", "whoami"], handoffs: ["support"] },
  researcher: { system: "Cite.", tools: ["look", "bump", "send", "whoami", "wire"] },
  clerk: { chart: "clerk.js", tools: ["look"] },
};
const system = verifiedSystem(
  (world) => ({
    agents,
    models: { big: reportingModel },
    plugins: { effects: world.plugin(), desk: { path: "desk.js", env: world.env } },
  }),
  { "desk.js": desk, "clerk.js": clerk },
);
const annsSession = (options) => system.logos.createSession({ owner: "ann", ...options });
const ask = (...rounds) => ["ask_researcher", { prompt: callsPrompt(...rounds) }];

test("an agent's tools limit its model, and not what a plugin calls by itself", async () => {
  const seen = await makeCalls(await annsSession(), ["send"], ["relay"]);
  expect(seen.system).toBe("Help ann.");
  expect(seen.tools.sort()).toEqual(
    [...agents.support.tools, "ask_researcher", "transfer_to_billing", "transfer_to_clerk"].sort(),
  );
  expect(seen.results).toEqual([expect.not.stringMatching(/done/), "send done"]);
  expect(system.world.runs).toHaveLength(1);
});

describe("a handoff", () => {
  test("changes the system text, the model and the tools within the turn, and lasts", async () => {
    const session = await annsSession();
    const seen = await makeCalls(session, ["transfer_to_billing"], [["whoami"], ["look"]]);
    expect(seen).toMatchObject({ system: "Bill.", model: "big", prompts: [expect.any(String)] });
    expect(seen.results.slice(1)).toEqual(["ann billing", expect.not.stringMatching(/done/)]);
    expect((await eventsUntil(session)).filter(({ type }) => type === "handoff")).toMatchObject([
      { from: "support", to: "billing" },
    ]);
    expect((await makeCalls(await session.fork(), ["whoami"])).results).toEqual(["ann billing"]);
    const { sessions } = await system.logos.sessions({ agent: "billing" });
    expect(sessions.map(({ id }) => id)).toContain(session.id);
    await session.rewind();
    expect((await makeCalls(session, ["whoami"])).results).toEqual(["ann support"]);
  });

  test("waits for the other calls of its reply, through a kill, and only one is made", async () => {
    const session = await annsSession();
    const round = [["transfer_to_billing"], ["transfer_to_clerk"], ["put", { hold: true }]];
    const turn = makeCalls(session, round, ["whoami"]);
    const put = await system.world.run(1);
    await system.app.killHarness(session.id);
    put.release();
    expect((await turn).results.slice(1)).toEqual([
      expect.stringMatching(/already being handed over/),
      "put done",
      "ann billing",
    ]);
    expect(system.world.runs).toHaveLength(1);
  });

  test("is not lost to a cancel of the turn, or to a turn that fails", async () => {
    const session = await annsSession();
    const turn = failure(makeCalls(session, ["transfer_to_billing"], ["send", { hold: true }]));
    const send = await system.world.run(1);
    await session.cancel({ force: true });
    send.release();
    await turn;
    expect((await makeCalls(session, ["whoami"])).results).toEqual(["ann billing"]);
  });

  test("back and forth ends at the limit on a turn's rounds", async () => {
    const rounds = Array.from({ length: 300 }, (_, i) => [
      i % 2 ? "transfer_to_support" : "transfer_to_billing",
    ]);
    expect((await failure(makeCalls(await annsSession(), ...rounds))).message).toMatch(
      /rounds|replies/,
    );
  });

  test("leads into an agent's own chart, whose steps are limited too, and back once that ends", async () => {
    const session = await annsSession();
    const { text } = await session.prompt(callsPrompt(["transfer_to_clerk"]));
    expect(text).toMatch(/^ann: (denied|unknown_tool)$/);
    expect(system.world.runs).toEqual([]);
    expect((await session.send("close")).value).toEqual({ support: "ready" });
    expect((await session.info()).agent).toBe("support");
  });
});

describe("a sub-agent as a tool", () => {
  test("has the owner, its own system text, and no tool that its parent lacks", async () => {
    const { results } = await makeCalls(await annsSession(), ask(["whoami"], ["send"]));
    const seen = JSON.parse(results[0]);
    expect(seen).toMatchObject({
      system: "Cite.",
      results: ["ann researcher", expect.not.stringMatching(/done/)],
    });
    expect(seen.tools.sort()).toEqual(["bump", "look", "whoami", "wire"]);
    expect(system.world.runs).toEqual([]);
  });

  test("outlasts its parent's harness, waits for approval, and is undone with its parent", async () => {
    const { logos, app, world } = system;
    const session = await annsSession();
    const before = await logos.call("total");
    const turn = failure(makeCalls(session, [ask(["bump", { hold: true }], ["wire"]), ["look"]]));
    await world.run(2);
    await app.killHarness(session.id);
    for (const run of world.runs) run.release();
    expect(await turn).toMatchObject({ code: "approval_required" });
    const { results } = JSON.parse((await session.approve()).text);
    expect(JSON.parse(results[0]).results).toEqual([`${before + 1}`, "wire done"]);
    expect(await session.rewind({ force: true })).toMatchObject({ left: [{ tool: "wire" }] });
    expect(await logos.call("total")).toBe(before);
  });

  test("is cancelled with its parent's turn, and bad arguments are an error that the model reads", async () => {
    const session = await annsSession();
    const turn = failure(makeCalls(session, ask(["look", { hold: true }], ["bump"])));
    await system.world.run(1);
    await session.cancel();
    expect(await turn).toMatchObject({ code: "cancelled" });
    expect((await makeCalls(session, ["ask_researcher", { prompt: 7 }])).results).toEqual([
      expect.stringMatching(/"prompt"/),
    ]);
    expect(system.world.runs).toHaveLength(1);
  });
});

test("a session can begin with any agent, and `logos chart` draws the team", async () => {
  const { app } = system;
  const { text } = await app.json(
    "run",
    callsPrompt(["whoami"]),
    "--agent",
    "billing",
    "--owner",
    "bo",
  );
  expect(JSON.parse(text).results).toEqual(["bo billing"]);
  expect((await app.logos("chart", "agent")).stdout).toMatch(
    /support\d+ --> billing\d+: logos.handoff.billing/,
  );
});

test("a config that names a missing agent is refused", async () => {
  const app = project({ model: reportingModel, agents: { a: { handoffs: ["b"] } } });
  expectFailure(await app.logos("run", "Hi"), 2, /agents.a.handoffs.*"agents" has no "b"/);
});

test("a session whose agent has left the config refuses to run", async () => {
  const app = project({ model: reportingModel, agents: { a: {}, b: { tools: [] } } });
  await app.json("run", "Hi", "--agent", "b", "--session", "s");
  app.write("logos.json", JSON.stringify({ model: reportingModel, agents: { a: {} } }));
  expectFailure(
    await app.logos("run", "Hi", "--session", "s"),
    2,
    /agent is "b", which the config/,
  );
});

test("a rewind keeps the timers that have not fired", async () => {
  const chart = `import { createMachine } from "xstate";
    const region = (ms) => ({ initial: "set", states: { set: { tags: "idle", after: { [ms]: "rung" } }, rung: {} } });
    export default { machine: createMachine({ initial: "ready", states: {
      ready: { on: { prompt: "armed" } },
      armed: { type: "parallel", on: { prompt: { actions() {} } }, states: { soon: region(1500), late: region(86400000) } },
    } }) };`;
  const logos = await project({ agent: "chart.js" }, { "chart.js": chart }).start();
  const session = logos.session();
  await session.prompt("Arm");
  await session.prompt("Again");
  await eventsUntil(session, "event");
  await session.rewind();
  expect((await session.snapshot()).wakesAt).toBeGreaterThan(Date.now() + 86_000_000);
});

test("`logos check` goes through handoffs", async () => {
  const script = [{ calls: [{ name: "transfer_to_b" }] }, ...Array(20).fill("Done.")];
  const app = project({
    model: { provider: "scripted", script },
    agents: { a: { handoffs: ["b"] }, b: {} },
  });
  expect(await app.json("check", "--cases", "10", "--prompt", "Hi")).toMatchObject({ ok: true });
});
