import { expect, test } from "vitest";
import { has } from "../support/languages.ts";
import {
  callingModel,
  callsPrompt,
  expectFailure,
  makeCalls,
  pluginText,
  project,
} from "../support/project.ts";
import { runInTerminal } from "../support/terminal.ts";
import { startWorld } from "../support/world.ts";

const guarded = pluginText(`tools: {
  wire: { approval: true, run: (args, ctx) => visit("wire", args, ctx) },
  sneak: { run: ({ name }, ctx) => ctx.call(name) },
}`);

async function system(approval = {}) {
  const world = await startWorld();
  const plugins = { effects: world.plugin(), bank: { path: "bank.js", env: world.env } };
  return {
    world,
    app: project({ model: callingModel, plugins, approval }, { "bank.js": guarded }),
  };
}

test("a call approved after a full restart runs once, and the wait holds no process", async () => {
  const { world, app } = await system();
  await app.logos("up", "--detach");
  const turn = await app.logos(
    "run",
    callsPrompt(["wire", { to: "x" }]),
    "--session",
    "s",
    "--json",
  );
  expectFailure(turn, 3, /needs approval: wire {"to":"x"}.*logos approve s/s);
  expect(JSON.parse(turn.stdout).pending).toMatchObject([{ tool: "wire", args: { to: "x" } }]);
  await expect.poll(() => app.row("session:s")).toBeUndefined();
  await app.killAll();

  await app.logos("up", "--detach");
  expect(await app.json("sessions")).toMatchObject([{ state: "waiting" }]);
  expectFailure(await app.logos("resume", "s"), 3, /waits for approval of wire/);
  expectFailure(await app.logos("run", "[]", "--session", "s"), 3, /The prompt is queued/);
  expect(world.runs).toEqual([]);

  const both = await Promise.all([1, 2].map(() => app.logos("approve", "s")));
  expect(both.filter(({ code }) => code === 0)).toMatchObject([
    { stdout: expect.stringContaining("wire done") },
  ]);
  expect(world.runs).toMatchObject([{ tool: "wire", to: "x" }]);
  await app.expectVerified();
});

test("a denied call never runs, and one that is approved outlasts its harness", async () => {
  const { world, app } = await system({ send: true });
  const logos = await app.start();
  const session = logos.session("s");
  const round = [["send", { hold: true }], ["wire"], ["look"]];
  await expect(makeCalls(session, round)).rejects.toMatchObject({ code: "approval_required" });
  expect(world.runs.map(({ tool }) => tool)).toEqual(["look"]);

  const [send, wire] = await session.pending();
  await expect(session.approve()).rejects.toThrow(
    `Say which call: ${send.seq} (send), ${wire.seq} (wire)`,
  );
  expectFailure(await app.logos("deny", "s", `${wire.seq}`, "--reason", "Too much"), 3, /of send/);
  const turn = session.approve();
  const run = await world.run(2);
  await app.kill("session:s");
  run.release();
  const { results } = JSON.parse((await turn).text);
  expect(results).toEqual(["send done", expect.stringMatching(/denied.*Too much/), "look done"]);

  await makeCalls(session, ["wire"]).catch(() => {});
  expect(await session.cancel()).toBe(true);
  await expect(session.approve()).rejects.toThrow("no call that waits for approval");
  expect(app.entries("s", "tool.result").at(-1).error.code).toBe("cancelled");
  expect(world.runs.map(({ tool }) => tool)).toEqual(["look", "send"]);
  expect((await session.undo({ dryRun: true })).left.map(({ tool }) => tool)).toEqual(["send"]);
});

test("there is no way round approval by a direct call or through another tool", async () => {
  const { world, app } = await system({ send: true, wiree: true });
  const logos = await app.start();
  const direct = await app.logos("call", "wire");
  expectFailure(direct, 3, /wire needs approval, and did not run.*--approved/);
  expect(direct.stderr).toMatch(/"approval" names wiree, which no plugin offers.*mean wire\?/);
  const { results } = await makeCalls(logos.session(), [
    ["sneak", { name: "wire" }],
    ["sneak", { name: "send" }],
  ]);
  expect(results).toEqual(
    ["wire", "send"].map((name) => expect.stringContaining(`${name} needs approval`)),
  );
  expect(world.runs).toEqual([]);

  expect(await app.json("call", "wire", "--approved")).toBe("wire done");
  expect(await logos.call("sneak", { name: "send" }, { approved: true })).toBe("send done");
});

test.skipIf(!has.python)("on a terminal, `run` and its chat ask inline", async () => {
  const { world, app } = await system();
  await app.logos("up", "--detach");
  const prompt = callsPrompt(["wire", { n: 1 }], ["wire", { n: 2 }]);
  const answers = [
    ["[y/n]", "n\r"],
    ["[y/n]", "y\r"],
  ];
  expect(await runInTerminal(app, ["run", prompt], answers)).toBe(0);
  expect(
    await runInTerminal(
      app,
      ["run"],
      [["> ", `${prompt}\r`], ...answers, ["notices", ""], ["> ", "\x04"]],
    ),
  ).toBe(0);
  expect(await runInTerminal(app, ["run", prompt, "--session", "left"], [["[y/n]", "\x03"]])).toBe(
    3,
  );
  const reopened = [
    ["[y/n]", "\x03"],
    ["was cancelled.", ""],
    ["> ", "\x04"],
  ];
  expect(await runInTerminal(app, ["run", "--session", "left"], reopened)).toBe(0);
  expect(world.runs.map(({ n }) => n)).toEqual([2, 2]);
});

test("the model can mount only if the config lets it, and then behind approval", async () => {
  const extra = pluginText('tools: { extra: { effect: "read", run: () => "extra" } }');
  const app = project({ model: callingModel }, { "extra.js": extra });
  const logos = await app.start();
  const mount = ["mount_plugin", { name: "more", path: "extra.js" }];
  const { results } = await makeCalls(logos.session(), mount, [
    "logos:mount",
    { name: "more", plugin: "extra.js" },
  ]);
  expect(results).toEqual(Array(2).fill(expect.stringContaining("unknown_tool")));

  await logos.mount("mounts", { builtin: "mounts" });
  const session = logos.session("s");
  await expect(makeCalls(session, mount, ["extra"])).rejects.toMatchObject({
    code: "approval_required",
  });
  expect(await app.row("more")).toBeUndefined();
  expect(JSON.parse((await session.approve()).text).results[1]).toBe("extra");
  expect(await app.row("more")).toMatchObject({ state: "active", parent: "mounts" });

  const approved = { approved: true };
  await expect(logos.call("unmount_plugin", { name: "mounts" }, approved)).rejects.toThrow(
    "not started by",
  );
  const to = app.entries("s").length;
  await makeCalls(session, ["unmount_plugin", { name: "more" }]).catch(() => session.approve());
  await expect(logos.call("extra")).rejects.toThrow("closed");
  await session.undo({ to });
  expect(await logos.call("extra")).toBe("extra");
  await session.undo();
  await expect(logos.call("extra")).rejects.toThrow("closed");
});
