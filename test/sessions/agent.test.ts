import { expect, test } from "vitest";
import { chartProject, go, hourMs, keptBy, nextEvent, sharedChart } from "../support/chart.ts";
import { has } from "../support/languages.ts";
import { long } from "../support/long.ts";
import { callsPrompt, expectFailure, failure, kill, project } from "../support/project.ts";
import { runInTerminal } from "../support/terminal.ts";

test("a cold switch keeps what chance decided, and runs again only the actor it cut off", async () => {
  const { world, app, logos } = await sharedChart();
  const session = logos.session("s");
  const turn = session.prompt(go("chance", { step: 2, hold: true, port: world.env.WORLD_PORT }));
  await world.run(1);
  const before = await session.snapshot();
  await app.killHarness("s");
  const again = await world.run(2);
  expect(await session.snapshot()).toMatchObject({ value: "chance2", context: before.context });
  expect(again.key).toBe(world.runs[0].key);
  again.release();
  await turn;
  expect(app.read("trace.txt")).toBe("assign\naction\nactor 1\nactor 2\nactor 2\n");
  expect(await keptBy(session)).toEqual([before.context.kept[0], expect.any(Number)]);
  await app.expectVerified();
});

test("parallel states, machines inside machines and the nested loop outlast kills", async () => {
  const { world, app, logos } = await sharedChart();
  const session = logos.session("s");
  const through = async (prompt) => {
    const nth = world.runs.length + 1;
    const turn = session.prompt(prompt);
    const run = await world.run(nth);
    await app.killHarness("s");
    run.release();
    await turn;
    expect(world.runs).toHaveLength(nth);
    return keptBy(session);
  };
  const turn = session.prompt(go("both", { hold: true }));
  await world.run(2);
  world.runs.find(({ tool }) => tool === "look").release();
  await expect.poll(() => keptBy(session)).toEqual(["look done"]);
  await app.killHarness("s");
  for (const run of world.runs) run.release();
  await turn;
  expect([await keptBy(session), world.runs.length]).toEqual([["look done", "send done"], 2]);

  expect(await through(go("nested", { hold: true }))).toEqual([{ worked: true }]);
  const prompt = callsPrompt([["send", { hold: true }], ["bump"]]);
  const [{ text }] = await through(go("looping", { prompt, tools: ["send"] }));
  expect(JSON.parse(text)).toMatchObject({
    tools: ["send"],
    results: ["send done", expect.stringContaining("cannot be used here. The tools are: send.")],
  });
  await app.expectVerified();
});

test("two loops side by side each get their own results, in one conversation", async () => {
  const { world, app, logos } = await sharedChart();
  const session = logos.session("s");
  const [one, two] = [callsPrompt(["send", { hold: true }]), callsPrompt(["put"])];
  const turn = session.prompt(go("chorus", { one: { prompt: one }, two: { prompt: two } }));
  await expect.poll(() => keptBy(session)).toHaveLength(1);
  await world.run(2);
  for (const run of world.runs) run.release();
  await turn;
  const results = (await keptBy(session)).map(({ text }) => JSON.parse(text).results);
  expect(results).toEqual([["put done"], ["send done"]]);
  await app.expectVerified();
});

test("history, guards and raised events work across processes, and a wrong event is refused", async () => {
  const { app } = await chartProject();
  await app.logos("up", "--detach");
  expect((await app.logos("run", go("form"), "--session", "s")).stderr).toContain(
    '"form.one" waits for `logos send s pause|next|raised`',
  );
  expect(await app.json("send", "s", "next")).toMatchObject({ value: { form: "two" } });
  await app.json("send", "s", "pause");
  await app.killAll();
  const session = (await app.start()).session("s");
  const refused = async (asking) => (await failure(asking)).message;
  expect(await refused(session.send({ type: "next" }))).toMatch(/"paused", which takes back\./);
  expect(await refused(session.prompt("Hello"))).toMatch(/did not take "prompt"/);
  expect(await refused(session.send({ type: "xstate.done.actor.x" }))).toMatch(
    /a name of your own/,
  );
  expect(await session.send({ type: "back" })).toMatchObject({ value: { form: "two" } });
  expect(await refused(session.send({ type: "next" }))).toMatch(/no guard lets it through/);
  const last = await session.send({ type: "next", sure: true });
  expect(last).toMatchObject({ status: "done", output: { kept: [] } });
  expect(await refused(session.prompt("Again"))).toMatch(/has finished, in state "finished"/);
  expect(app.entries("s", "event")).toHaveLength(4);
  expectFailure(await app.logos("send", "s", "{oops"), 2, /The event is not JSON/);
  expectFailure(await app.logos("send", "typo", "next"), 1, /There is no session "typo"/);
  await app.expectVerified();
});

test("a timer holds no process, outlasts a kill of everything, and rings once", async () => {
  const { world, app, advanceClock, spawnWithClock } = await chartProject();
  const logos = await app.connect();
  const waits = { mid: go("cooling", { ms: hourMs }), idle: go("snoozing", { ms: hourMs }) };
  const ids = Object.keys(waits);
  for (const id of ids) await logos.session(id).send({ type: "prompt", text: waits[id] });
  await logos.session("tomorrow").prompt(go("snoozing", { ms: 24 * hourMs }));
  await Promise.all([...ids, "tomorrow"].map((id) => app.waitForHarnessExit(id)));
  await app.killAll();
  expect(world.runs).toEqual([]);

  advanceClock(hourMs);
  await spawnWithClock("up", "--detach").done;
  await expect.poll(() => ids.map((id) => app.entries(id, "turn.end").length)).toEqual([1, 2]);
  await app.killAll();
  await spawnWithClock("resume", "idle").done;
  const rung = [...ids, "tomorrow"].map((id) => app.entries(id, "timer").length);
  expect([rung, world.runs.length]).toEqual([[1, 1, 0], 2]);
  await app.expectVerified();
});

test("a prompt waits out a timer with no process, through the supervisor's death", async () => {
  const { world, app, advanceClock, spawnWithClock } = await chartProject();
  const turn = spawnWithClock("run", go("cooling", { ms: hourMs }), "--session", "s");
  await turn.waitForOutput("stderr", "waits for its timer");
  await app.waitForHarnessExit("s");
  advanceClock(hourMs);
  await kill(app.pidOf("supervisor"));
  expect((await turn.done).code).toBe(0);
  expect(world.runs).toHaveLength(1);
});

test("a timer wakes a session whose process has gone, and not before its time", async () => {
  const { world, app, logos } = await sharedChart();
  const began = Date.now();
  await logos.session("s").prompt(go("cooling", { ms: 2000 }));
  expect(app.entries("s", "timer")[0].at).toBeGreaterThanOrEqual(began + 2000);
  expect(world.runs).toHaveLength(1);
});

test("a deadline that passed while Logos was down comes before a late event", async () => {
  const { world, app, advanceClock } = await chartProject();
  await app.json("run", go("snoozing", { ms: hourMs }), "--session", "s");
  advanceClock(hourMs);
  expectFailure(await app.logos("send", "s", "snooze"), 1, /did not take "snooze"/);
  expect(await app.json("sessions")).toMatchObject([{ state: "idle", value: "ready" }]);
  expect(world.runs).toHaveLength(1);
});

test.skipIf(!long || !has.python)(
  "in a chat, Ctrl-C ends the turn, and the session goes on",
  async () => {
    const { app } = await chartProject();
    const code = await runInTerminal(
      app,
      ["run", "--session", "s"],
      [
        ["> ", `${go("sending", { hold: true })}\r`],
        ["· call send", "\x03"],
        ["was cancelled.\r\n", ""],
        ["> ", "not JSON\r"],
        ["error: The statechart failed", ""],
        ["> ", `${go("paused")}\r`],
        ["waits for", ""],
        ["> ", "/send back\r"],
        ["· state form.one", ""],
        ["> ", "\x04"],
        ["logos run --session s", ""],
      ],
    );
    expect(code).toBe(0);
    expect(app.entries("s", "turn.end").map(({ error }) => error?.code)).toEqual([
      "cancelled",
      undefined,
      undefined,
    ]);
  },
);

test("a turn that fails or is cancelled leaves the chart where it last rested", async () => {
  const { world, app, logos } = await sharedChart();
  const session = logos.session("s");
  const faults = [
    [go("unguarded", { name: "bump", args: { fail: true } }), "tool_failed", /asked to fail/],
    [go("unguarded", { tool: "bump" }), "agent_failed", /input of a tool step.*Check "tool"/],
    [go("asking", { model: "typo" }), "agent_failed", /There is no model "typo"/],
    [go("asking", { tools: ["typo"] }), "unknown_tool", /no tool named "typo"/],
    [go("delegating", { agent: "typo", prompt: "Go" }), "agent_failed", /no agent "typo"/],
    [go("stuck"), "agent_failed", /stuck in state "stuck"/],
    [go("spinning"), "agent_failed", /Infinite loop/],
    [go("cooling", { ms: null }), "agent_failed", /not a number of milliseconds/],
    ["not JSON", "agent_failed", /failed in state "ready", on prompt: .*JSON/s],
  ];
  for (const [prompt, code, message] of faults) {
    const error = await failure(session.prompt(prompt));
    expect(error).toMatchObject({ code, message: expect.stringMatching(message) });
    expect(await session.snapshot()).toMatchObject({ status: "idle", value: "ready" });
  }

  const cancelled = async (prompt, until) => {
    const { seq } = await session.snapshot();
    const turn = failure(session.prompt(prompt));
    await until(seq);
    expect(await session.cancel()).toBe(true);
    expect((await turn).code).toBe("cancelled");
    return session.snapshot();
  };
  const waiting = await cancelled(go("cooling", { ms: 1e9 }), (seq) =>
    nextEvent(session, "state", seq),
  );
  expect([waiting.value, waiting.wakesAt]).toEqual(["ready", undefined]);
  await cancelled(go("careful", { hold: true }), () => world.run(2));
  expect(world.runs.map(({ tool }) => tool)).toEqual(["bump", "send", "put"]);
  world.runs[1].release();

  await session.prompt(go("snoozing", { ms: 1e12 }));
  expect([await session.cancel(), await session.cancel()]).toEqual([true, false]);
  expect(await session.snapshot()).not.toHaveProperty("wakesAt");
  await app.expectVerified();
});

test("calls that a chart ignores are answered, and what it says itself is the turn's text", async () => {
  const { world, app, logos } = await sharedChart();
  const session = logos.session("s");
  await session.prompt(go("asking", { prompt: callsPrompt(["send"]) }));
  expect(app.entries("s", "tool.result")).toMatchObject([{ error: { code: "cancelled" } }]);
  expect(world.runs).toEqual([]);
  let streamed = "";
  const onText = (piece) => {
    streamed += piece;
  };
  await session.prompt(go("asking", { prompt: "[]", history: false }), { onText });
  expect((await session.prompt(go("saying"), { onText })).text).toBe("Said.");
  expect(streamed).toBe("Said.");
  expect((await nextEvent(session, "emitted")).event).toEqual({ type: "progress", percent: 50 });
  await app.expectVerified();
});

test("an agent needs no model, may begin with work, and is told what cannot be recorded", async () => {
  const agent = (body) => `import { defineAgent } from "logos-harness";
    import { assign, createMachine, fromCallback, fromPromise } from "xstate";
    export default defineAgent({ machine: createMachine(${body}) });`;
  const app = project({ agent: "agent.js" }, { "agent.js": "" });
  const session = (await app.start()).session("s");
  const faults = [
    ["export default {}", /must be defineAgent/],
    [agent("{ invoke: { src: fromCallback(() => {}) } }"), /cannot be recorded. Use fromPromise/],
    [agent('{ invoke: { src: "typo" } }'), /"typo" is not in setup/],
    [agent("{ after: { soon: {} } }"), /the delay "soon" .* is not in setup/],
  ];
  for (const [text, message] of faults) {
    app.write("agent.js", text);
    expect((await failure(session.prompt("Go"))).message).toMatch(message);
  }
  expect(await app.json("sessions")).toEqual([]);
  app.write(
    "agent.js",
    agent(`{ initial: "loading", context: {}, output: ({ context }) => context, states: {
      loading: { invoke: { src: fromPromise(async () => 1), onDone: "ready" } },
      ready: { on: { prompt: { target: "end", actions: assign(({ event }) => ({ said: event.text })) } } },
      end: { type: "final" } } }`),
  );
  expect((await app.logos("run", "Go")).stdout).toBe('{"said":"Go"}\n');
});

test("a turn that is cut short sets no timer again, and keeps those that have not rung", async () => {
  const { world, app, logos } = await sharedChart();
  await logos.session("rung").prompt(go("retrying"));
  const waiting = logos.session("waiting");
  await waiting.prompt(go("expiring", { ms: hourMs }));
  const { wakesAt } = await waiting.snapshot();
  expect((await failure(waiting.send({ type: "approve" }))).code).toBe("unknown_tool");
  expect(await waiting.snapshot()).toMatchObject({ value: "expiring", wakesAt });
  expect(await waiting.cancel()).toBe(true);
  expect(await waiting.snapshot()).toMatchObject({
    value: "ready",
    context: { input: { ms: hourMs } },
  });
  await app.waitForHarnessExit("rung");
  expect([app.entries("rung", "timer").length, world.runs.length]).toEqual([1, 1]);
});

test("references to actors can be kept and sent to, and a thrown error keeps its fields", async () => {
  const { logos } = await sharedChart();
  const session = logos.session("s");
  await session.prompt(go("gathering"));
  expect(await keptBy(session)).toEqual(["echoed", "look done"]);
  await session.prompt(go("throwing"));
  expect(await keptBy(session)).toMatchObject([{ cause: { message: "Slow down", status: 429 } }]);
});

test("a first prompt waits for an event that brings the chart to rest, and a vast input loses no context", async () => {
  const agent = `import { defineAgent, steps } from "logos-harness";
    import { assign, setup } from "xstate";
    const note = assign({ said: ({ context, event }) => [...context.said, event.text] });
    const vast = { src: "tool", input: () => ({ name: "look", args: { x: "x".repeat(2 ** 24) } }) };
    export default defineAgent({ machine: setup({ actors: steps }).createMachine({
      initial: "locked", context: { said: [] }, states: {
        locked: { on: { login: "ready" } },
        ready: { tags: "idle", on: { prompt: { actions: note }, grow: "vast" } },
        vast: { invoke: vast } } }) });`;
  const { app } = await chartProject({ agent: "agent.js" }, { "agent.js": agent });
  const session = (await app.start()).session("s");
  const first = session.prompt("First");
  await nextEvent(session, "prompt");
  await session.send({ type: "login" });
  await first;
  await session.prompt("Second");
  expect((await failure(session.send({ type: "grow" }))).code).toBe("too_large");
  const context = { said: ["First", "Second"] };
  expect(await session.snapshot()).toMatchObject({ value: "ready", context });
});
