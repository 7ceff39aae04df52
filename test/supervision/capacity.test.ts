import { expect, test } from "vitest";
import { has, languages, peerIn } from "../support/languages.ts";
import {
  callingModel,
  callsPrompt,
  failure,
  isRunning,
  kill,
  makeCalls,
  project,
  waitForExit,
  withSpare,
} from "../support/project.ts";
import { pluginsThatLogged, unruly } from "../support/unruly.ts";
import { startWorld } from "../support/world.ts";

async function spareOf(app) {
  await expect.poll(() => app.row("spare:1")).toMatchObject({ kind: "spare", state: "active" });
  return (await app.row("spare:1")).pid;
}

test("a respawn and a cold switch each take a process that was already running", async () => {
  const world = await startWorld();
  const app = project({ ...withSpare, model: callingModel, plugins: { effects: world.plugin() } });
  const logos = await app.start();
  const turn = makeCalls(logos.session("s"), ["put", { hold: true }]);
  const { pid } = await world.run(1);
  const first = await spareOf(app);
  await kill(pid);
  const rerun = await world.run(2);
  expect(rerun.pid).toBe(first);

  const second = await spareOf(app);
  await app.kill("session:s");
  await expect.poll(() => app.harnessPid("s")).toBe(second);
  rerun.release();
  expect((await turn).results).toEqual(["put done"]);
});

test("a lazy plugin has no process until it is called, and its tools are listed meanwhile", async () => {
  const app = project({ model: callingModel, plugins: { a: unruly("a", { lazy: true }) } });
  // A lazy plugin runs once at first, to report its tools.
  await app.logos("up", "--detach");
  await expect.poll(() => app.row("a")).toMatchObject({ state: "dormant", pid: null });
  await app.logos("down");
  app.write("lives.txt", "");

  const logos = await app.start();
  expect((await makeCalls(logos.session())).tools).toContain("a_pid");
  const provides = expect.arrayContaining(["a_pid"]);
  expect(await app.row("a")).toMatchObject({ state: "dormant", provides });
  expect(pluginsThatLogged(app, "load")).toEqual([]);
  const { results } = await makeCalls(logos.session(), ["a_pid"]);
  expect(results).toEqual([String((await app.row("a")).pid)]);
  expect(pluginsThatLogged(app, "load")).toEqual(["a"]);
});

test.for(languages)(
  "an idle %s plugin stops, but not during a call, and wakes",
  async (language, t) => {
    if (!has[language]) t.skip();
    const world = await startWorld();
    const app = project({
      plugins: {
        peer: { ...peerIn(language, world), idleMs: 100 },
        clock: unruly("clock"),
      },
    });
    const logos = await app.start();
    const call = logos.call("send", { hold: true });
    const first = await world.run(1);
    await logos.call("clock_sleep", { ms: 500 });
    expect(isRunning(first.pid)).toBe(true);
    first.release();
    expect(await call).toBe("send done");
    await waitForExit(first.pid);
    expect(await logos.call("send")).toBe("send done");
    expect(world.runs).toHaveLength(2);
    expect((await app.row("peer")).restarts).toBe(0);
  },
);

test("sessions over the cap wait in order, and one can be cancelled while it waits", async () => {
  const world = await startWorld();
  const plugins = { effects: world.plugin() };
  const app = project({ model: callingModel, plugins, limits: { runningSessions: 1 } });
  const logos = await app.start();
  const send = (id) => makeCalls(logos.session(id), ["send", { hold: true, id }]);
  const queued = (id) =>
    expect.poll(() => app.row(`session:${id}`)).toMatchObject({ state: "queued" });
  const turns = [send("first")];
  await world.run(1);
  const impatient = new AbortController();
  const cancelled = failure(logos.session("gone").prompt("[]", { signal: impatient.signal }));
  for (const id of ["second", "third"]) {
    turns.push(send(id));
    await queued(id);
  }
  const unwanted = failure(send("fourth"));
  await queued("fourth");
  expect((await app.logos("cancel", "fourth")).stderr).toContain("was cancelled");
  expect((await unwanted).code).toBe("cancelled");
  impatient.abort();
  expect((await cancelled).code).toBe("cancelled");
  expect(world.runs).toHaveLength(1);
  for (const n of [1, 2, 3]) (await world.run(n)).release();
  await Promise.all(turns);
  expect(world.runs.map(({ id }) => id)).toEqual(["first", "second", "third"]);
});

test("a prompt that waits for a slot is recorded, and has its turn after a kill of everything", async () => {
  const world = await startWorld();
  const plugins = { effects: world.plugin() };
  const limits = { runningSessions: 1 };
  const app = project({ model: callingModel, plugins, limits, sessionsPerProcess: 1 });
  await app.logos("up", "--detach");
  const run = (id) => app.spawn(["run", callsPrompt(["put", { hold: true, id }]), "--session", id]);
  const senders = [run("first")];
  await world.run(1);
  senders.push(run("second"));
  await expect.poll(() => app.entries("second", "prompt.queued")).toHaveLength(1);
  expect(app.entries("second", "prompt")).toEqual([]);
  for (const { child } of senders) await kill(child.pid);
  await app.killAll();

  await app.start();
  for (const nth of [2, 3]) {
    const running = await world.run(nth);
    const states = (await app.processes()).filter(({ kind }) => kind === "harness");
    expect(states.filter(({ state }) => state === "active")).toHaveLength(1);
    running.release();
  }
  await expect.poll(() => app.entries("second", "turn.end")).toHaveLength(1);
  expect(world.runs.filter(({ id }) => id === "second")).toHaveLength(1);
  await app.expectVerified();
});

test("prompts sent while the supervisor stalls, to harnesses that end meanwhile, are answered", async () => {
  const app = project({ model: callingModel });
  const clients = await Promise.all([app.start(), app.start()]);
  await makeCalls(clients[0].session("s"));
  const supervisor = app.pidOf("supervisor");
  process.kill(supervisor, "SIGSTOP");
  const turns = Promise.all(clients.map((each, nth) => makeCalls(each.session(nth ? "s" : "t"))));
  await app.waitForHarnessExit("s");
  process.kill(supervisor, "SIGCONT");
  expect(await turns).toMatchObject([{ results: [] }, { results: [] }]);
});
