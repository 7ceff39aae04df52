import { readdirSync, statSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { Home } from "../../supervision/local/home.ts";
import { KeepAlive } from "../../supervision/local/keep-alive.ts";
import { askToStop } from "../../supervision/shut-down.ts";
import { allPeers } from "../support/languages.ts";
import { long } from "../support/long.ts";
import {
  callingModel,
  callsPrompt,
  expectFailure,
  kill,
  makeCalls,
  project,
  withSpare,
} from "../support/project.ts";
import { processesOf, unruly } from "../support/unruly.ts";
import { startWorld } from "../support/world.ts";

const working = async (app) =>
  (await app.processes())
    .filter(({ kind }) => kind !== "spare" && kind !== "supervisor")
    .map(({ id, pid }) => [id, pid])
    .sort();

test("a turn goes on with no supervisor, and the next one adopts what is running", async () => {
  const world = await startWorld();
  const plugins = { effects: world.plugin(), ...allPeers(world) };
  const app = project({ ...withSpare, model: callingModel, plugins });
  const logos = await app.connect();
  const waiting = ["send", { hold: true }];
  const turn = makeCalls(logos.session("s"), waiting, ["node_put"], waiting);
  const first = await world.run(1);
  const before = await working(app);
  await app.kill("supervisor");
  first.release();
  const third = await world.run(3);
  expect(await app.row("effects")).toMatchObject({ state: "orphaned" });

  expect((await app.logos("up", "--detach")).code).toBe(0);
  expect(await working(app)).toEqual(before);
  third.release();
  expect((await turn).results).toEqual(["send done", "put done", "send done"]);
  for (const language of Object.keys(allPeers(world))) {
    const pid = await app.kill(language);
    await logos.call(`${language}_put`);
    expect(world.runs.at(-1).pid).not.toBe(pid);
  }
});

test("a change of supervisor revives nothing that has ended, and a new start does", async () => {
  const app = project({
    plugins: {
      done: unruly("done", { restart: "transient" }),
      once: unruly("once", { restart: "temporary" }),
      always: unruly("always"),
    },
  });
  const logos = await app.connect();
  await logos.call("done_exit", { code: 0 });
  await expect.poll(() => app.row("done")).toMatchObject({ state: "finished" });
  await app.kill("supervisor");
  for (const name of ["once", "always"]) await kill(app.pidOf(name));
  const states = async () =>
    (await app.processes()).flatMap((row) =>
      row.kind === "plugin" ? [[row.state, row.restarts]] : [],
    );
  for (const _ of ["the next", "and the one after"]) {
    await app.logos("up", "--detach");
    expect(await states()).toEqual([
      ["finished", 0],
      ["failed", 0],
      ["active", 1],
    ]);
    await expect(logos.call("done_pid")).rejects.toThrow("exited with code 0");
    await app.kill("supervisor");
  }
  expect((await app.logos("logs", "always")).stdout).toContain("while there was no supervisor");
  await app.logos("down");
  await app.logos("up", "--detach");
  expect(await states()).toEqual(Array(3).fill(["active", 0]));
});

test("supervisors that start at once on one home yield one, with or without survivors", async () => {
  const app = project({ ...withSpare, plugins: { a: unruly("a") } });
  for (const _ of ["fresh", "after a kill"]) {
    const ups = await Promise.all([1, 2, 3].map(() => app.logos("up", "--detach")));
    expect(ups.map(({ code }) => code)).toEqual([0, 0, 0]);
    expect(app.read("lives.txt")).toBe("load a\nmount a\n");
    const listed = async () => (await app.processes()).map(({ pid }) => pid);
    const unlisted = async () => {
      const pids = await listed();
      return processesOf(app).filter((pid) => !pids.includes(pid));
    };
    if (process.platform === "linux") await expect.poll(unlisted).toEqual([]);
    await app.kill("supervisor");
  }
});

test("`up` resumes the turns that were unfinished when everything was killed", async () => {
  const world = await startWorld();
  const app = project({ model: callingModel, plugins: { effects: world.plugin() } });
  await app.logos("up", "--detach");
  const prompt = callsPrompt(["send"], ["bump", { hold: true }]);
  const turns = ["s1", "s2"].map((id) => app.spawn(["run", prompt, "--session", id]));
  await world.run(3);
  await expect.poll(() => app.entries("s1", "tool.call").length).toBe(2);
  await expect.poll(() => app.entries("s2", "tool.call").length).toBe(2);
  for (const { child } of turns) await kill(child.pid);
  await app.killAll();

  await app.logos("up", "--detach");
  for (const n of [4, 5]) (await world.run(n)).release();
  for (const id of ["s1", "s2"])
    await expect.poll(() => app.entries(id, "turn.end")).toHaveLength(1);
  expect(world.runs.filter(({ tool }) => tool === "send")).toHaveLength(2);
  expect(await app.json("call", "total")).toBe(2);
});

describe.runIf(process.platform === "linux")("no descendant remains", () => {
  /**
   * Starts a plugin in each language, a frozen plugin, a helper that ignores SIGTERM, and a
   * session.
   */
  async function busy(args, supervision = {}) {
    const world = await startWorld();
    const plugins = { a: unruly("a"), frozen: unruly("frozen"), ...allPeers(world) };
    const app = project({
      model: callingModel,
      plugins,
      supervision: { ...withSpare.supervision, ...supervision },
    });
    const up = app.spawn(args);
    await up.waitForOutput("stderr", "Logos is up");
    await app.json("run", callsPrompt(["a_helper"], ["frozen_helper"]));
    process.kill(app.pidOf("frozen"), "SIGSTOP");
    expect(processesOf(app).length).toBeGreaterThanOrEqual(9);
    return { app, up };
  }

  test("after `down`", async () => {
    const { app } = await busy(["up", "--detach"]);
    expect((await app.logos("down")).code).toBe(0);
    expect(processesOf(app)).toEqual([]);
  });

  test.runIf(long)("after Ctrl-C", async () => {
    const { app, up } = await busy(["up"]);
    up.child.kill("SIGINT");
    expect((await up.done).code).toBe(0);
    expect(processesOf(app)).toEqual([]);
  });

  test("after a killed supervisor and its grace period", async () => {
    const { app } = await busy(["up", "--detach"], { orphanMs: 500 });
    await app.kill("supervisor");
    await expect.poll(() => processesOf(app)).toEqual([]);
    expect(await app.processes()).toEqual([]);
  });
});

test("a supervisor can be stopped with no signal, and its `up` then starts no other", async () => {
  const app = project({});
  const up = app.spawn(["up"]);
  await up.waitForOutput("stderr", "Logos is up");
  expect(await askToStop(new Home(app.home))).toBe(true);
  expect((await up.done).code).toBe(0);
  await expect.poll(() => new Home(app.home).record()).toBeUndefined();
  expect(await askToStop(new Home(app.home))).toBe(false);
});

test("a log keeps a plugin's output through restarts, within its bound, and can be followed", async () => {
  const app = project({ plugins: { a: unruly("a") } });
  const logos = await app.start();
  const follower = app.spawn(["logs", "a", "--follow"]);
  await logos.call("a_say", { text: "first life \u001b[2J" });
  await follower.waitForOutput("stdout", "first life");
  await app.kill("a");
  await logos.call("a_say", { text: "second life" });
  await follower.waitForOutput("stdout", "second life");
  const { stdout } = await app.logos("logs", "a");
  expect(stdout).toMatch(/^first life \\u001b\[2J\n.*killed by SIGKILL.*\nsecond life\n$/);

  follower.child.kill("SIGSTOP");
  for (let n = 0; n < 12; n += 1) await logos.call("a_say", { text: "x", times: 400_000 });
  await logos.call("a_say", { text: "the end" });
  await expect.poll(() => app.read(".logos/logs/a.log")).toMatch(/the end/);
  follower.child.kill("SIGCONT");
  await follower.waitForOutput("stdout", "the end");
  await follower.waitForOutput("stdout", "some output may be missing");
  follower.child.kill("SIGINT");
  expect((await follower.done).code).toBe(0);
  const sizes = readdirSync(app.path(".logos/logs")).map(
    (file) => statSync(app.path(`.logos/logs/${file}`)).size,
  );
  expect(sizes.reduce((sum, size) => sum + size)).toBeLessThanOrEqual(2 * 2 ** 20);
  expect((await app.logos("logs", "a")).stdout).toMatch(/xxx\nthe end\n$/);
  expectFailure(await app.logos("logs", "../token"), 2, /no log of "..\/token"/);
});

test("an `up --detach` whose call comes twice is not told that Logos was already up", () => {
  const holds = new KeepAlive({ connected: false }, false, () => {});
  const alreadyUp = ["first", "first", "second", "second"].map((id) => holds.add(id, "detached"));
  expect(alreadyUp).toEqual([false, false, true, true]);
});
