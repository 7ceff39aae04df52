import { rmSync } from "node:fs";
import { expect, test } from "vitest";
import {
  expectFailure,
  failure,
  kill,
  project,
  waitForExit,
  withSpare,
} from "../support/project.ts";
import { pluginsThatLogged, unruly } from "../support/unruly.ts";
import { startWorld } from "../support/world.ts";

test("each restart type answers a clean exit, an error and a kill as its table says", async () => {
  const table = {
    permanent: { clean: "active", error: "active", kill: "active" },
    transient: { clean: "finished", error: "active", kill: "active" },
    temporary: { clean: "finished", error: "failed", kill: "failed" },
  };
  const types = Object.keys(table);
  const app = project({
    plugins: Object.fromEntries(types.map((restart) => [restart, unruly(restart, { restart })])),
  });
  const logos = await app.start();
  for (const how of ["clean", "error", "kill"]) {
    for (const type of types) {
      const pid = await logos.call(`${type}_pid`);
      if (how === "kill") await kill(pid);
      else await logos.call(`${type}_exit`, { code: how === "clean" ? 0 : 7 });
      await waitForExit(pid);
      const expected = table[type][how];
      if (expected === "active") expect(await logos.call(`${type}_pid`)).not.toBe(pid);
      else {
        expect((await failure(logos.call(`${type}_pid`))).code).toBe("provider_failed");
        expect(await app.row(type)).toMatchObject({ state: expected, pid: null });
        await logos.restart(type);
      }
    }
  }
});

test("a crash loop ends in `failed` with its output, fails its parked calls, and is revived", async () => {
  const app = project({ plugins: { a: unruly("a", { maxRestarts: 3 }), b: unruly("b") } });
  const logos = await app.start();
  const pid = await logos.call("a_pid");
  app.write("rotten", "");
  await kill(pid);
  const parked = await failure(logos.call("a_pid"));
  expect(parked).toMatchObject({
    code: "provider_failed",
    message: expect.stringMatching(/the disk is rotten/),
  });
  expect(pluginsThatLogged(app, "load").filter((name) => name === "a")).toHaveLength(5);
  expect(await app.row("a")).toMatchObject({ state: "failed", restarts: 4 });
  expect((await app.logos("ps")).stdout).toMatch(/the disk is rotten[\s\S]*logos restart a/);
  expect(await app.row("b")).toMatchObject({ state: "active", restarts: 0 });

  expectFailure(await app.logos("restart", "a"), 1, /the disk is rotten/);
  rmSync(app.path("rotten"));
  expect(await app.json("restart", "a")).toMatchObject({ state: "active" });
  expect(await logos.call("a_pid")).not.toBe(pid);
  expectFailure(await app.logos("restart", "c"), 1, /"c"/);
});

test("crashes that are further apart than `withinMs` never add up", async () => {
  const app = project({ plugins: { a: unruly("a", { maxRestarts: 1, withinMs: 1 }) } });
  const logos = await app.start();
  for (let n = 0; n < 3; n += 1) {
    const pid = await logos.call("a_pid");
    await logos.call("a_exit", { code: 1 });
    await waitForExit(pid);
  }
  await logos.call("a_pid");
  expect(await app.row("a")).toMatchObject({ state: "active", restarts: 3 });
});

test("a call that always kills its tool is failed, and the calls beside it are not", async () => {
  const app = project({ ...withSpare, plugins: { a: unruly("a") } });
  const logos = await app.start();
  // The rounds add up to more deaths than `maxRestarts` allows.
  for (let round = 1; round <= 4; round += 1) {
    const bystanders = [1, 2, 3].map(() => logos.call("a_sleep", { ms: 100 }));
    const poison = await failure(logos.call("a_poison"));
    expect(poison).toMatchObject({
      code: "provider_failed",
      message: expect.stringMatching(/4 times/),
    });
    expect(await Promise.all(bystanders)).toHaveLength(3);
    expect(pluginsThatLogged(app, "poison")).toHaveLength(4 * round);
  }
  expect(await logos.call("a_pid")).toBe((await app.row("a")).pid);
});

test.for([
  ["one-for-one", [], ["b"]],
  ["one-for-all", ["c", "a"], ["a", "b", "c"]],
  ["rest-for-one", ["c"], ["b", "c"]],
])("%s stops %j and starts %j when b dies", async ([strategy, stopped, started]) => {
  const world = await startWorld();
  const names = ["a", "b", "c", "outsider"];
  const app = project({
    plugins: Object.fromEntries(names.map((name) => [name, unruly(name, { env: world.env })])),
    supervision: { groups: [{ strategy, plugins: ["a", "b", "c"] }] },
  });
  const logos = await app.start();
  const pids = () => Promise.all(names.map((name) => logos.call(`${name}_pid`)));
  const before = await pids();
  const call = logos.call("b_hold");
  await world.run(1);
  app.write("lives.txt", "");
  await kill(before[1]);
  (await world.run(2)).release();
  expect(await call).toBe("hold done");
  const after = await pids();
  expect(names.filter((_, i) => after[i] !== before[i])).toEqual(started);
  expect(pluginsThatLogged(app, "exit")).toEqual(stopped);
  expect(pluginsThatLogged(app, "load")).toEqual(started);
});

test("plugins start after those that they need, and stop before them", async () => {
  const app = project({
    plugins: {
      top: unruly("top", { env: { NEEDS: "middle" } }),
      middle: unruly("middle", { env: { NEEDS: "base" } }),
      base: unruly("base"),
    },
  });
  await app.logos("up", "--detach");
  await app.logos("down");
  expect(pluginsThatLogged(app, "mount")).toEqual(["base", "middle", "top"]);
  expect(pluginsThatLogged(app, "exit")).toEqual(["top", "middle", "base"]);
});
