import { spawnSync } from "node:child_process";
import { mkdirSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { long } from "../support/long.ts";
import { hasProgram } from "../support/programs.ts";
import { calling, expectFailure, project, scripted } from "../support/project.ts";
import { tracesOf } from "../support/traces-of.ts";
import { startWorld } from "../support/world.ts";

const hasMount = hasProgram("mount");

/**
 * Returns a project whose home is on a small file system of its own, which the test can really
 * fill.
 */
async function onSmallDisk(skip, model = scripted(calling("send", { hold: true }), "Sent.")) {
  skip(!hasMount);
  const world = await startWorld();
  const app = project({ model, plugins: { effects: world.plugin() } });
  mkdirSync(app.home);
  const { status } = spawnSync("mount", ["-t", "tmpfs", "-o", "size=4m", "tmpfs", app.home]);
  skip(status !== 0, "mounting a small file system needs root on Linux");
  onTestFinished(async () => {
    await app.logos("down");
    spawnSync("umount", ["--lazy", app.home]);
  });
  const ballast = join(app.home, "ballast");
  const fill = () =>
    expect(() => writeFileSync(ballast, Buffer.alloc(5 * 2 ** 20))).toThrow(/ENOSPC/);
  return { world, app, fill, free: () => rmSync(ballast) };
}

test("a disk that fills during an outward call stops the turn, and its result is not lost", async ({
  skip,
}) => {
  const { world, app, fill, free } = await onSmallDisk(skip);
  await app.logos("up", "--detach");
  const turn = app.spawn(["run", "Send", "--session", "s"]);
  const sending = await world.run(1);
  fill();
  sending.release();
  expectFailure(await turn.done, 1, /the disk is full.*logos resume s/);

  free();
  expect((await app.logos("resume", "s")).stdout).toBe("Sent.\n");
  expect(app.entries("s", "tool.result")).toMatchObject([{ result: "send done" }]);
  expect(world.runs).toHaveLength(1);
  await app.expectVerified();
});

test("on a full disk no outward tool runs and no state changes", async ({ skip }) => {
  const { world, app, fill, free } = await onSmallDisk(skip);
  await app.logos("up", "--detach");
  expect(await app.json("call", "bump")).toBe(1);
  fill();
  expectFailure(await app.logos("call", "send"), 1, /the disk is full/);
  expectFailure(await app.logos("call", "bump"), 1, /the disk is full/);
  expectFailure(await app.logos("run", "Send"), 1, /the disk is full/);
  free();
  expect(await app.json("call", "bump")).toBe(2);
  expect(world.runs.map(({ tool }) => tool)).not.toContain("send");
  await app.expectVerified();
});

test("a system does not start on a full disk, and does once there is room", async ({ skip }) => {
  const { app, fill, free } = await onSmallDisk(skip);
  expect(await app.json("call", "bump")).toBe(1);
  fill();
  expectFailure(await app.logos("call", "bump"), 1, /the disk is full/);
  free();
  expect(await app.json("call", "bump")).toBe(2);
});

test("on a full disk an erase fails and loses nothing, and rm and gc make room", async ({
  skip,
}) => {
  const { app, fill, free } = await onSmallDisk(skip);
  const config = JSON.parse(app.read("logos.json"));
  const model = scripted(calling("bump"), "Done.");
  app.write("logos.json", JSON.stringify({ ...config, model }));
  const logos = await app.start();
  for (const id of ["zqerased", "removed", "expired"]) await logos.session(id).prompt(`I am ${id}`);
  await logos.close();

  fill();
  expectFailure(await app.logos("erase", "zqerased"), 1, /the disk is full/);
  expect(await app.json("rm", "removed")).toEqual({ removed: ["removed"] });
  free();
  await app.json("erase", "zqerased");
  expect(tracesOf(app.home, "zqerased")).toEqual([]);
  expect(app.entries("expired", "prompt")).toHaveLength(1);

  fill();
  app.write("logos.json", JSON.stringify({ ...config, retention: { sessionsMs: 1, eventsMs: 1 } }));
  expect(await app.json("gc")).toMatchObject({ removed: ["expired"], problems: [] });
  free();
  expect(await app.json("call", "bump")).toBe(4);
  await app.expectVerified();
});

test.runIf(long)(
  "on a full disk, and on a read-only one, a stopped home can be read",
  async ({ skip }) => {
    const { app, fill, free } = await onSmallDisk(skip, scripted("Hello."));
    await app.json("run", "Hi", "--session", "s");
    const entries = app.entries("s");
    async function expectReadable() {
      expect(await app.json("log", "s")).toEqual(entries);
      expect(await app.json("sessions", "--search", "hello")).toMatchObject([{ id: "s" }]);
      expect((await app.logos("verify")).code).toBe(0);
    }
    truncateSync(app.mirrorFile("s"), 0);
    expect(spawnSync("mount", ["-o", "remount,ro", app.home]).status).toBe(0);
    await expectReadable();
    spawnSync("mount", ["-o", "remount,rw", app.home]);
    fill();
    await expectReadable();
    await app.json("rm", "s");
    expect(await app.json("sessions")).toEqual([]);
    free();
    await app.expectVerified();
  },
);
