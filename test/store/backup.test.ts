import { spawnSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { describe, expect, onTestFinished, test } from "vitest";
import { takeBackup } from "../../store/backup/backup.ts";
import { listRemovable } from "../../store/session/remove.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { recordRemoval } from "../../store/system/removals.ts";
import { chartProject, go, hourMs } from "../support/chart.ts";
import { deployment } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { hasNats } from "../support/nats.ts";
import {
  callingModel,
  callsPrompt,
  expectFailure,
  failure,
  kill,
  makeCalls,
  pluginText,
  project,
} from "../support/project.ts";
import { startWorld } from "../support/world.ts";

describe.for(long ? ["one machine", "a cluster"] : ["one machine"])("on %s", (where) => {
  test.skipIf(where === "a cluster" && !hasNats)(
    "a backup under load and kills is one cut, and runs nothing by itself",
    async () => {
      const world = await startWorld();
      const config = {
        model: callingModel,
        plugins: { effects: world.plugin() },
        durability: "process",
      };
      const cluster = where === "a cluster" ? await deployment() : undefined;
      const app = project({ ...config, cluster });
      const logos = await app.start();
      let isLoaded = true;
      const load = ["a", "b", "c"].map(async (name) => {
        while (isLoaded) await makeCalls(logos.session(name), ["bump"], ["send"], ["bump"]);
      });
      await world.run(9);
      const backup = app.json("backup", "backup");
      for (const id of ["effects", "model"]) await app.kill(id);
      await backup;
      await world.run(world.runs.length + 9);
      isLoaded = false;
      await Promise.all(load);
      await logos.close();

      // In the backup itself, `verify` checks each stream against the others.
      expect((await app.logos("verify", "--home", "backup")).code).toBe(0);
      expectFailure(await app.logos("fork", "a", "--home", "backup"), 2, /is a backup/);
      const other = project(config);
      const { sessions, held } = await other.json("restore", app.path("backup"));
      expect([sessions, held.length > 0]).toEqual([3, true]);
      const keysUsed = new Set(world.runs.map(({ key }) => key));
      const runs = world.runs.length;
      const restored = await other.start();
      const finished = other
        .entries("effects", "finished", "plugin")
        .filter(({ tool }) => tool === "bump");
      expect(await restored.call("total")).toBe(finished.length);
      expect((await failure(restored.session(held[0]).prompt("Go"))).code).toBe("session_held");
      await restored.session(held[0]).cancel();
      await makeCalls(restored.session(held[0]), ["send"]);
      await restored.close();
      const since = world.runs.slice(runs).filter(({ tool }) => tool !== "total");
      expect(since).toMatchObject([{ tool: "send", key: expect.any(String) }]);
      expect(keysUsed).not.toContain(since[0].key);
      await other.expectVerified();
    },
  );
});

test("after a restore a due timer waits for resume, a later one stays set, and the old data are kept", async () => {
  const { world, app, advanceClock, spawnWithClock } = await chartProject();
  let logos = await app.start();
  const { wakesAt } = await logos
    .session("later")
    .send({ type: "prompt", text: go("snoozing", { ms: 3 * hourMs }) });
  await logos.session("due").prompt(go("snoozing", { ms: hourMs }));
  await app.json("backup", "backup");
  expectFailure(await app.logos("backup", "backup"), 2, /is not empty/);
  expectFailure(await app.logos("backup", ".logos/backup"), 2, /apart from the home/);
  // A process reads the advanced clock only as it starts.
  await app.waitForHarnessExit("due");
  advanceClock(2 * hourMs);
  await logos.session("due").resume();
  await world.run(1);
  expectFailure(await app.logos("restore", "backup"), 1, /Stop it first/);
  await logos.close();

  const { held, keptIn } = JSON.parse(
    (await spawnWithClock("restore", "backup", "--json").done).stdout,
  );
  expect([held, existsSync(`${keptIn}/sessions/due.jsonl`)]).toEqual([["due"], true]);
  logos = await app.start();
  const { sessions } = await logos.sessions();
  expect(sessions.toSorted((a, b) => a.id.localeCompare(b.id))).toMatchObject([
    { state: "held", reason: expect.stringMatching(/restored from a copy/) },
    { state: "idle", wakesAt, updatedAt: app.entries("later", "turn.end")[0].at },
  ]);
  expect((await failure(logos.session("due").send({ type: "snooze" }))).code).toBe("session_held");
  expect(world.runs).toHaveLength(1);
  await logos.session("due").resume();
  expect(world.runs).toHaveLength(2);
  expect(world.runs[1].key).not.toBe(world.runs[0].key);
});

test("an undo that a backup caught half way waits for resume, and a large receipt is restored", async () => {
  const world = await startWorld();
  const plugin = pluginText(`tools: { pay: { effect: "outward", run: () => "x".repeat(300_000),
    compensate: (args, result, ctx) => visit("refund", { ...args, chars: result.length }, ctx) } }`);
  const config = { model: callingModel, plugins: { p: { path: "p.mjs", env: world.env } } };
  const app = project(config, { "p.mjs": plugin });
  const logos = await app.start();
  await logos.session("s").prompt(callsPrompt(["pay"], ["pay", { hold: true }]));
  const undo = logos.session("s").undo();
  const refunding = await world.run(1);
  await app.json("backup", "backup");
  refunding.release();
  await undo;
  await logos.close();

  expect((await app.json("restore", "backup")).held).toEqual(["s"]);
  const session = (await app.start()).session("s");
  for (const request of [() => session.prompt("Hi"), () => session.undo()])
    expect((await failure(request())).code).toBe("session_held");
  expect(world.runs).toHaveLength(2);
  await session.resume();
  expect(world.runs.slice(2)).toMatchObject([{ tool: "refund", chars: 300_000 }]);
});

test("a backup or a restore that is cut short is never taken for a whole one", async ({ skip }) => {
  const app = project(
    { plugins: { p: "p.mjs" } },
    {
      "p.mjs": pluginText(
        `state: [], tools: { add: { effect: "state", run: (_, ctx) => ctx.state.push("x".repeat(200_000)) } }`,
      ),
      // This stops a command for good at the first file that it copies.
      "stop.cjs": `const stop = () => { console.error("copying"); Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0); };
      require("node:fs").copyFileSync = require(process.env.SQLITE).prototype.backup = stop;`,
    },
  );
  await app.json("call", "add");
  async function killWhileCopying(...args) {
    const env = {
      NODE_OPTIONS: "--require ./stop.cjs",
      SQLITE: `${process.cwd()}/node_modules/better-sqlite3`,
    };
    const command = app.spawn(args, { env });
    await command.waitForOutput("stderr", "copying");
    await kill(command.child.pid);
  }
  await killWhileCopying("backup", "killed");
  expectFailure(await app.logos("restore", "killed"), 1, /never finished/);
  await app.json("backup", "whole");
  cpSync(app.path("whole"), app.path("partial"), { recursive: true });
  rmSync(app.path("partial/plugins/p.sqlite"));
  expectFailure(await app.logos("restore", "partial"), 1, /plugins.p.sqlite is missing/);
  rmSync(app.path(".logos/plugins/p.sqlite"));
  expectFailure(await app.logos("backup", "lacking"), 1, /would not be whole.*"p" is lost/);
  await killWhileCopying("restore", "whole");
  expectFailure(await app.logos("call", "add"), 2, /restore did not finish/);
  await app.json("restore", "whole");
  expect(await app.json("call", "add")).toBe(2);

  mkdirSync(app.path("small"));
  const mounted = spawnSync("mount", [
    "-t",
    "tmpfs",
    "-o",
    "size=300k",
    "tmpfs",
    app.path("small"),
  ]);
  skip(mounted.status !== 0, "mounting a small file system needs root on Linux");
  onTestFinished(() => void spawnSync("umount", ["--lazy", app.path("small")]));
  expectFailure(await app.logos("backup", "small"), 1, /small.*the disk is full/);
  expect(readdirSync(app.path("small"))).toEqual([]);
  await app.expectVerified();
});

test("a removal that the backup caught half way is finished by the restore", async () => {
  const app = project({ model: callingModel });
  await app.json("run", callsPrompt(), "--session", "s");
  const transcript = new SqliteTranscript(app.home);
  const sessions = await listRemovable(transcript, "s", false);
  await recordRemoval(transcript, { type: "removed", sessions });
  await takeBackup(transcript, app.home, app.path("backup"));
  expect(await app.json("restore", "backup")).toMatchObject({ sessions: 0 });
});

test("an outward call that the backup has, and its plugin has not, is not made again", async () => {
  const world = await startWorld();
  const app = project({ model: callingModel, plugins: { effects: world.plugin() } });
  const logos = await app.start();
  process.kill(app.pidOf("effects"), "SIGSTOP");
  const turn = makeCalls(logos.session("s"), ["send"]);
  await expect
    .poll(() => existsSync(app.mirrorFile("s")) && app.entries("s", "tool.call").length)
    .toBe(1);
  await takeBackup(new SqliteTranscript(app.home), app.home, app.path("backup"));
  await kill(app.pidOf("effects"));
  await turn;
  await logos.close();

  const { calls } = await app.json("restore", "backup");
  expect(calls).toEqual([{ session: "s", tool: "send", args: {}, key: world.runs[0].key }]);
  expect((await app.logos("resume", "s")).stdout).toContain("outcome_unknown");
  expect(world.runs).toHaveLength(1);
});
