// The servers are folders, so each test judges by their files, and not by what Logos has recorded.
import { execFile } from "node:child_process";
import { existsSync, mkdirSync, readdirSync, symlinkSync } from "node:fs";
import { promisify } from "node:util";
import { checkAgent } from "logos-harness/testing";
import { expect, test } from "vitest";

import { long } from "../support/long.ts";
import { failure, project, root } from "../support/project.ts";

const approve = { type: "approve", by: "ops" };

async function atTheGate() {
  const app = project();
  expect((await app.logos("init", "--example", "rollout")).code).toBe(0);
  const session = (await app.start()).session("r");
  expect((await session.prompt("2.0")).text).toBe("The canary is healthy.");
  expect(fleetOf(app)).toEqual({ "1.0 2.0": 1, "1.0": 19 });
  return { app, session };
}

/** Counts the servers by the releases that they have, and by whether they are drained. */
function fleetOf(app) {
  const counts = {};
  for (const server of readdirSync(app.path("servers"))) {
    const drained = existsSync(app.path(`servers/${server}/drained`)) ? " drained" : "";
    const key = app.read(`servers/${server}/releases`).trim().replaceAll("\n", " ") + drained;
    counts[key] = (counts[key] ?? 0) + 1;
  }
  return counts;
}

const untilInstalling = (app, server) =>
  expect.poll(() => app.read(`servers/${server}/releases`), { interval: 5 }).toContain("2.0");

test("a cancel in mid-batch puts every server back, and the next release is whole", async () => {
  const { app, session } = await atTheGate();
  expect((await failure(session.send({ type: "approve" }))).code).toBe("invalid_arguments");
  const turn = failure(session.send(approve));
  await untilInstalling(app, "web-07");
  expect([await session.cancel(), (await turn).code]).toEqual([true, "cancelled"]);
  expect([fleetOf(app), (await session.snapshot()).value]).toEqual([{ "1.0": 20 }, "ready"]);

  await session.prompt("3.0");
  await session.send(approve);
  expect((await session.resume()).text).toBe("Every server is upgraded.");
  expect(fleetOf(app)).toEqual({ "1.0 3.0": 20 });
  await app.expectVerified();
});

test("the health monitor's error rolls the release back, and so does a cancel at the gate", async () => {
  const { app, session } = await atTheGate();
  app.write("servers/web-01/sick", "");
  await session.send(approve).catch(() => {});
  expect((await failure(session.resume())).message).toMatch(/web-01 is not healthy/);
  expect(fleetOf(app)).toEqual({ "1.0": 20 });

  const other = await atTheGate();
  await other.session.cancel();
  expect(fleetOf(other.app)).toEqual({ "1.0": 20 });
});

test("a release that is paused goes on under a new version of its chart", async () => {
  const { app, session } = await atTheGate();
  const turn = session.send(approve);
  await untilInstalling(app, "web-02");
  await Promise.all([session.send({ type: "pause" }), turn]);
  await session.resume();
  const paused = fleetOf(app);
  expect([(await session.snapshot()).value, Object.keys(paused)]).toEqual([
    { releasing: "paused" },
    ["1.0 2.0", "1.0"],
  ]);

  const renamed = app.read("agent.ts").replace(/\bpaused\b/g, "onHold");
  app.write("agent.ts", renamed);
  expect((await app.logos("sessions", "--no-parent")).stdout).toContain("idle, would stop");
  const migrate = `version: 2, migrate: (stored) =>
    stored.value.releasing === "paused" ? { ...stored, value: { releasing: "onHold" } } : stored,`;
  app.write("agent.ts", renamed.replace("defineAgent({", `defineAgent({ ${migrate}`));
  await app.waitForHarnessExit("r");
  await session.send({ type: "resume" });
  await session.resume();
  expect(fleetOf(app)).toEqual({ "1.0 2.0": 20 });
  await app.expectVerified();
});

/** Code that kills its own process the first time that it is called with each name. */
const dieOnce = `
  import * as files from "node:fs";
  function dieOnce(name) {
    if (files.existsSync("kills/" + name)) return;
    files.writeFileSync("kills/" + name, "");
    process.kill(process.pid, "SIGKILL");
  }`;

test("killed as it enters each state, in an install and in an undo, it upgrades no server twice", async () => {
  const app = project({ supervision: { spares: 1 } });
  const config = JSON.parse(app.read("logos.json"));
  await app.logos("init", "example", "--example", "rollout");
  for (const name of ["agent.ts", "upgrader.ts", "fleet.ts"])
    app.write(name, app.read(`example/${name}`));
  app.write(
    "logos.json",
    JSON.stringify({ ...config, ...JSON.parse(app.read("example/logos.json")) }),
  );
  mkdirSync(app.path("kills"));
  // A plain action runs just after its transition is committed, and before that state's steps begin.
  const inEachState = `${dieOnce}
    for (const [id, state] of [...machine.idMap, ...upgrader.machine.idMap])
      state.entry.push(({ context }) => (context.server ?? "web-08") === "web-08" && dieOnce(id));`;
  app.write("agent.ts", app.read("agent.ts") + inEachState);
  const inTools = app
    .read("fleet.ts")
    .replace("await sleep(", 'if (server === "web-03") dieOnce("install"); await sleep(')
    .replace(
      "undo: write",
      'undo: (saved) => (write(saved), saved.file.includes("web-02") && dieOnce("undo"))',
    );
  app.write("fleet.ts", inTools + dieOnce);

  const session = (await app.start()).session("r");
  await session.prompt("2.0");
  const turn = session
    .send(approve)
    .then(() => session.resume())
    .catch((error) => error);
  await untilInstalling(app, "web-12");
  await session.cancel();
  expect([(await turn).code, fleetOf(app)]).toEqual(["cancelled", { "1.0": 20 }]);
  await session.prompt("3.0");
  await session.send(approve);
  await session.resume();
  expect(fleetOf(app)).toEqual({ "1.0 3.0": 20 });
  const kills = readdirSync(app.path("kills"));
  expect(kills).toEqual(
    expect.arrayContaining(["install", "undo", "rollout.rollingBack", "upgrader.serving"]),
  );
  expect(kills.length).toBeGreaterThan(15);
  await app.expectVerified();
});

test("its drill goes through the approval, and its property finds nothing", async () => {
  const app = project();
  await app.logos("init", "--example", "rollout");
  // This drill makes one kill, to save time. The long test below makes the usual faults.
  const flags = [
    "--steps",
    "steps.json",
    "--check",
    "check.ts",
    "--kill",
    "tool@inside-tool:install.2",
  ];
  const drilled = await app.spawn(["drill", ...flags, "--json"], { env: { TMPDIR: app.folder } })
    .done;
  expect(JSON.parse(drilled.stdout)).toMatchObject({
    violations: [],
    sessions: [{ text: "Every server is upgraded." }],
  });
  const options = { prompts: ["2.0", "3.0"], invariant: app.path("check.ts"), seed: 1, cases: 20 };
  const { failure } = await checkAgent({ config: app.path("logos.json"), ...options });
  expect(failure).toBeUndefined();
});

test.runIf(long)("its own tests pass", { timeout: 600_000 }, async () => {
  const app = project();
  await app.logos("init", "--example", "rollout");
  mkdirSync(app.path("node_modules"));
  symlinkSync(root, app.path("node_modules/logos-harness"));
  const options = { cwd: app.folder, env: { ...process.env, TMPDIR: app.folder } };
  const args = ["--test", "--test-reporter=tap"];
  expect((await promisify(execFile)(process.execPath, args, options)).stdout).toContain("# pass 2");
});
