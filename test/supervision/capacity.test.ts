import { readFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { has, languages, peerIn } from "../support/languages.ts";
import {
  callingModel,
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

test("sessions share processes, and all of those in one that is killed go on", async () => {
  const world = await startWorld();
  const plugins = { effects: world.plugin() };
  const app = project({ model: callingModel, plugins, sessionsPerProcess: 3 });
  const logos = await app.start();
  const ids = ["s1", "s2", "s3", "s4", "s5"];
  const turns = ids.map((id) => makeCalls(logos.session(id), ["send", { hold: true }]));
  await world.run(ids.length);
  const pids = await Promise.all(ids.map((id) => app.harnessPid(id)));
  const shares = [...new Set(pids)].map((pid) => pids.filter((each) => each === pid).length);
  expect(shares.sort()).toEqual([2, 3]);
  await kill(pids[0]);
  for (const run of world.runs) run.release();
  for (const turn of turns) expect((await turn).results).toEqual(["send done"]);
  expect(world.runs).toHaveLength(ids.length);
  await app.expectVerified();
});

test("a crowd of sessions starts each once, and all run together", async () => {
  const world = await startWorld();
  const plugins = { effects: world.plugin() };
  const app = project({
    model: callingModel,
    plugins,
    sessionsPerProcess: 80,
    durability: "process",
  });
  const logos = await app.start();
  const ids = Array.from({ length: 80 }, (_, i) => `s${i}`);
  const turns = ids.map((id) => makeCalls(logos.session(id), ["send", { hold: true }]));
  await world.run(ids.length);
  for (const run of world.runs) run.release();
  for (const turn of turns) expect((await turn).results).toEqual(["send done"]);
  await logos.close();

  const read = (file) =>
    readFileSync(join(app.home, file), "utf8").trim().split("\n").map(JSON.parse);
  for (const id of ids) expect(read(`sessions/${id}.jsonl`).at(-1).epoch).toBe(1);
});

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

test("sessions sent to a shared process that left while the supervisor stalled are run in another", async () => {
  const model = { provider: "scripted", script: "script.js" };
  const app = project(
    { model, sessionsPerProcess: 50 },
    { "script.js": 'export default ["Hi."];' },
  );
  // Each client has its own link, so the supervisor writes to the shared process before it reads
  // that process's last messages.
  const clients = await Promise.all([app.start(), app.start(), app.start(), app.start()]);
  const promptAll = (name) =>
    Promise.all(clients.map((each, i) => each.session(name + i).prompt("Go")));
  await promptAll("early");
  const supervisor = app.pidOf("supervisor");
  process.kill(supervisor, "SIGSTOP");
  const turns = promptAll("late");
  // This sleep is the fault. The stall must outlast a session's idle time, and the time that a
  // closing link lingers.
  await sleep(3000);
  process.kill(supervisor, "SIGCONT");
  expect((await turns).map(({ text }) => text)).toEqual(Array(4).fill("Hi."));
});
