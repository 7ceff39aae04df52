// A request that reports failure did nothing, or says what it did, and none takes effect twice.

import { createHash } from "node:crypto";
import { renameSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { LogosError } from "../../protocol/errors.ts";
import { Client } from "../../runtime/client/client.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { Home } from "../../supervision/local/home.ts";
import { chartProject, go, hourMs, nextEvent, sharedChart } from "../support/chart.ts";
import { long } from "../support/long.ts";
import { callsPrompt, failure, makeCalls, pluginText, project } from "../support/project.ts";
import { tableFile } from "../support/tables.ts";

const builtIn = { agent: undefined };

/** Sends requests under ids of the test's choice, as a client does after a lost reply. */
async function senderTo(app, session) {
  const client = await Client.open({ home: new Home(app.home), hold: "none" });
  onTestFinished(() => client.close());
  return (id, args) => client.sessionCaller.call(session, `sender:${id}`, args);
}

test("a cancel stops a prompt that has yet to reach its session, whoever sent it", async () => {
  const { world, app } = await chartProject(builtIn);
  const [logos, other] = [await app.start(), await app.start()];
  const send = callsPrompt(["send"]);
  for (const when of ["with no transcript", "with a harness"]) {
    const turn = failure(logos.session("own").prompt(send));
    expect(await logos.session("own").cancel(), when).toBe(true);
    expect((await turn).code, when).toBe("cancelled");
    await makeCalls(logos.session("own"));
  }

  // The new harness cannot start while its worker is frozen.
  await app.waitForHarnessExit("own");
  const worker = app.pidOf("worker:1");
  process.kill(worker, "SIGSTOP");
  const turn = failure(logos.session("theirs").prompt(send));
  await expect.poll(() => app.row("session:theirs")).toMatchObject({ state: "starting" });
  expect(await other.session("theirs").cancel()).toBe(true);
  process.kill(worker, "SIGCONT");
  expect((await turn).code).toBe("cancelled");
  await makeCalls(logos.session("theirs"));
  expect(world.runs).toEqual([]);
});

test.runIf(long)(
  "a prompt that is aborted leaves the queue of sessions, and has no turn",
  async () => {
    const { world, app } = await chartProject({ ...builtIn, limits: { runningSessions: 1 } });
    const logos = await app.start();
    const first = logos.session("first").prompt(callsPrompt(["look", { hold: true }]));
    const waiting = await world.run(1);
    const queued = async () => (await app.processes()).filter(({ state }) => state === "queued");
    const stop = new AbortController();
    const aborted = ["a", "b"].map((id) =>
      failure(logos.session(id).prompt("[]", { signal: stop.signal })),
    );
    const patient = logos.session("b").prompt("[]");
    await expect.poll(queued).toHaveLength(2);

    stop.abort();
    expect(await Promise.all(aborted)).toMatchObject([
      { code: "cancelled" },
      { code: "cancelled" },
    ]);
    await expect.poll(queued).toMatchObject([{ id: "session:b" }]);
    waiting.release();
    await Promise.all([first, patient]);
    const turns = (await app.json("sessions")).map(({ id, turns }) => [id, turns]);
    expect(Object.fromEntries(turns)).toEqual({ a: 0, first: 1, b: 1 });
  },
);

test("a cancel or an undo that is sent again does not reach what came after it", async () => {
  const { app, logos } = await sharedChart();
  const session = logos.session("s");
  const ask = await senderTo(app, "s");
  const snooze = () => session.send({ type: "prompt", text: go("snoozing", { ms: hourMs }) });
  await snooze();
  expect(await ask(1, { op: "cancel" })).toEqual({ result: true });
  const { wakesAt } = await snooze();
  expect(await ask(1, { op: "cancel" })).toEqual({ result: true });
  expect((await session.snapshot()).wakesAt).toBe(wakesAt);
  await session.cancel();

  const bump = () => session.prompt(go("looping", { prompt: callsPrompt(["bump"]) }));
  const undo = { op: "undo", to: 0, dryRun: false };
  await bump();
  const first = await ask(2, undo);
  await bump();
  await ask(3, undo);
  await bump();
  expect(await ask(2, undo)).toEqual(first);
  expect(await logos.call("total")).toBe(1);

  // A cancel may overtake the prompt that it is for.
  await ask(5, { op: "cancel", request: "sender:4" });
  const late = await ask(4, {
    op: "prompt",
    text: go("looping", { prompt: callsPrompt(["bump"]) }),
  });
  expect([late.error.code, await logos.call("total")]).toEqual(["cancelled", 1]);
  await app.expectVerified();
});

test("a call that is cancelled while its plugin is away is not of unknown outcome", async () => {
  const slow = `while (fs.existsSync("away")) await new Promise((done) => setTimeout(done, 10));`;
  const files = {
    "p.mjs": `${pluginText(`tools: { pay: { run: () => fs.writeFileSync("paid", "") } }`)} ${slow}`,
  };
  const { app } = await chartProject({ ...builtIn, plugins: { p: "p.mjs" } }, files);
  const session = (await app.start()).session("s");
  app.write("away", "");
  await app.kill("p");
  await expect.poll(async () => (await app.row("p")).state).not.toBe("active");
  const turn = failure(session.prompt(callsPrompt(["pay"])));
  await nextEvent(session, "call");
  await session.cancel();
  await turn;
  expect(app.entries("s", "tool.result")).toMatchObject([{ error: { code: "cancelled" } }]);
  renameSync(app.path("away"), app.path("back"));
  await expect.poll(async () => (await app.row("p")).state).toBe("active");
  expect(app.entries("p", "started", "plugin")).toEqual([]);
});

const agentOf = (states) => `import { defineAgent, steps } from "logos-harness";
  import { assign, setup } from "xstate";
  export default defineAgent({ machine: setup({ actors: steps }).createMachine({
    context: { users: [] }, initial: "ready", states: ${states} }) });`;
const invoking = (state, invoke) =>
  agentOf(`{ ready: { tags: "idle", on: { prompt: "${state}" } },
    ${state}: { invoke: { ...${JSON.stringify(invoke)}, onDone: "ready" } } }`);

test.each([
  ["its own call", { src: "tool", input: { name: "send", args: {} } }],
  ["a sub-agent's call", { src: "agent", input: { prompt: callsPrompt(["send"]) } }],
])("an approval of %s that fails has approved nothing", async (_, invoke) => {
  const config = { agent: "agent.mjs", approval: { send: true } };
  const { world, app } = await chartProject(config, { "agent.mjs": invoking("paying", invoke) });
  const session = (await app.start()).session("s");
  expect((await failure(session.prompt("go"))).code).toBe("approval_required");
  expect((await failure(session.approve({ signal: AbortSignal.abort() }))).code).toBe("cancelled");

  await app.waitForHarnessExit("s");
  app.write("agent.mjs", invoking("settling", invoke));
  const refused = await failure(session.approve());
  expect(refused.code).toBe("chart_changed");
  expect(refused.message).toMatch(/The decision was not taken/);
  await app.waitForHarnessExit("s");
  app.write("agent.mjs", invoking("paying", invoke));
  expect((await failure(session.resume())).code).toBe("approval_required");
  expect(world.runs).toEqual([]);
  await session.approve();
  expect(world.runs).toHaveLength(1);
});

test("a prompt's other fields reach the chart through the queue, and a dropped one has an event", async () => {
  const note = `assign({ users: ({ context, event }) => [...context.users, event.user] })`;
  const agent = agentOf(`{
    ready: { tags: "idle", on: { prompt: { target: "waiting", actions: ${note} } } },
    waiting: { on: { done: "ready" } } }`);
  const app = project({ agent: "agent.mjs" }, { "agent.mjs": agent });
  const session = (await app.start()).session("s");
  for (const user of ["ann", "bob"]) await session.send({ type: "prompt", text: "hi", user });
  const { seq, fields } = await nextEvent(session, "queued");
  expect(fields).toEqual({ user: "bob" });
  expect((await session.send({ type: "done" })).context.users).toEqual(["ann", "bob"]);

  const stop = new AbortController();
  const turn = failure(session.prompt("never", { signal: stop.signal }));
  const queued = await nextEvent(session, "queued", seq);
  stop.abort();
  await turn;
  const dropped = await nextEvent(session, "dropped");
  expect(dropped).toMatchObject({ queued: queued.seq, error: { code: "cancelled" } });
});

test("a sub-agent whose id another session has fails its step, and leaves that session alone", async () => {
  const { app, logos } = await sharedChart();
  const session = logos.session("s");
  const delegate = go("delegating", { prompt: "[]" });
  await session.prompt(delegate);
  await session.prompt(delegate);
  const [first, second] = app.entries("s", "agent.call");
  expect(second.session).toMatch(/^s\.[0-9a-f]{16}$/);

  const nextCall = second.call.replace(/\d+$/, 2 * second.seq - first.seq);
  const taken = `s.${createHash("sha256").update(nextCall).digest("hex").slice(0, 16)}`;
  await logos.session(taken).prompt(go("saying"));
  await session.prompt(delegate);
  expect(app.entries("s", "agent.result").at(-1).error.message).toMatch(
    /another session has its id/,
  );
  await session.remove();
  expect(await app.json("sessions")).toMatchObject([{ id: taken }]);
});

test("a timer rings though its session could not be read when it was due", async () => {
  const { world, app, logos } = await sharedChart();
  const session = logos.session("s");
  await session.send({ type: "prompt", text: go("snoozing", { ms: 4000 }) });
  await app.waitForHarnessExit("s");
  const table = tableFile(app.home, "s");
  renameSync(table, `${table}.away`);
  await expect
    .poll(() => app.read(".logos/logs/supervisor.log"))
    .toMatch(/"s" cannot be woken yet/);
  renameSync(`${table}.away`, table);
  await world.run(1);
  await nextEvent(session, "result");
  expect(app.entries("s", "timer")).toHaveLength(1);
});

test("a fault in a tool's result or schema is put down to that tool", async () => {
  const boom = `{ throw new Error("boom"); }`;
  const plugin = `import { z } from "zod"; ${pluginText(`tools: {
    getter: { run: () => ({ a: { get b() ${boom} } }) },
    serial: { run: () => ({ toJSON() ${boom} }) },
    refined: { input: z.object({}).transform(() => ${boom}), run() {} },
    mute: { run() { throw { get message() ${boom} }; } },
  }`)}`;
  const logos = await project({ plugins: { p: "p.mjs" } }, { "p.mjs": plugin }).start();
  const errors = ["getter", "serial", "refined", "mute"].map(async (name) => {
    const { code, message } = await failure(logos.call(name));
    return `${code}: ${message}`;
  });
  expect(await Promise.all(errors)).toEqual([
    expect.stringMatching(/^not_json: The result of getter .*"boom" at a\.b\. The tool did run/),
    expect.stringMatching(/^not_json: The result of serial .*"boom"/),
    "tool_failed: The input schema of refined threw: boom",
    "tool_failed: mute failed: an object that cannot be printed",
  ]);
});

test("a reply is shown whole though its session cannot be read when the turn ends", async () => {
  const { app } = await chartProject(builtIn);
  const session = (await app.start()).session("s");
  const unreadable = vi.spyOn(SqliteTranscript.prototype, "read").mockImplementation(() => {
    throw new LogosError("storage_failed", "Too many open files.");
  });
  onTestFinished(() => unreadable.mockRestore());
  const pieces = [];
  const { text } = await session.prompt(callsPrompt(["look"]), {
    onText: (piece) => pieces.push(piece),
  });
  expect(unreadable).toHaveBeenCalled();
  expect(pieces).toEqual([text]);
});
