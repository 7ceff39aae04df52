import { renameSync } from "node:fs";
import { describe, expect, test } from "vitest";
import {
  calling,
  isRunning,
  kill,
  project,
  scripted,
  waitForExit,
  withSpare,
} from "../support/project.ts";
import { startWorld } from "../support/world.ts";

async function sender(args = { hold: true }, limits = {}) {
  const world = await startWorld();
  const model = scripted(calling("send", args), "Sent.", "Next.");
  return {
    world,
    app: project({ ...withSpare, model, plugins: { effects: world.plugin() }, limits }),
  };
}

async function expectSentOnce(app, world, { code, stdout, stderr }) {
  expect(code, stderr).toBe(0);
  expect(stdout).toBe("Sent.\n");
  expect(world.runs).toHaveLength(1);
  expect(app.entries("s", "tool.result")).toMatchObject([{ result: "send done" }]);
  await app.expectVerified();
}

const run = ["run", "Send it", "--session", "s"];

describe("an outward tool runs exactly once when the harness is killed", () => {
  test("during the tool, which the next harness joins", async () => {
    const { world, app } = await sender();
    const turn = app.spawn(run);
    const sending = await world.run(1);
    await app.kill("session:s");
    await turn.waitForOutput("stderr", "resumed");
    sending.release();
    await expectSentOnce(app, world, await turn.done);
  });

  test.for([
    ["after-return", ["resumed", "tool.result"]],
    ["after-append", ["tool.result", "resumed"]],
    ["after-announce", ["tool.result", "resumed"]],
  ])("%s", async ([point, order]) => {
    const { world, app } = await sender({});
    const faults = ["--kill", `harness@${point}`, "--allow-outward"];
    // A check that fails keeps the home, and with it the transcript.
    app.write("keep.mjs", "export default () => false");
    const ended = await app.logos("drill", "Send it", ...faults, "--check", "keep.mjs", "--json");
    const { home, sessions, violations } = JSON.parse(ended.stdout);
    renameSync(home, app.home);
    expect(violations).toEqual(["The check of the world returned false."]);
    expect(sessions).toMatchObject([{ text: "Sent.", calls: [{ result: "send done" }] }]);
    expect(world.runs).toHaveLength(1);
    const types = app.entries("drill-1").map(({ type }) => type);
    expect(types.filter((type) => order.includes(type))).toEqual(order);
  });
});

test.for(["router", "model", "supervisor"])(
  "a turn ends correctly when the %s is killed during a tool",
  async (victim) => {
    const { world, app } = await sender();
    const turn = app.spawn(run);
    const sending = await world.run(1);
    const pids = (await app.processes()).map(({ pid }) => pid);
    await app.kill(victim);
    sending.release();
    await expectSentOnce(app, world, await turn.done);
    await waitForExit(...pids);
  },
);

test("a turn is finished by `resume` after every process was killed at once", async () => {
  const world = await startWorld();
  const model = scripted(calling("send"), calling("bump", { hold: true }), "Done.");
  const app = project({ model, plugins: { effects: world.plugin() } });
  const turn = app.spawn(run);
  await world.run(2);
  const pids = [turn.child.pid, ...(await app.processes()).map(({ pid }) => pid)];
  for (const pid of pids) process.kill(pid, "SIGSTOP");
  await Promise.all(pids.map(kill));
  expect(await app.json("sessions")).toMatchObject([{ id: "s", state: "unfinished" }]);

  const resumed = app.spawn(["resume", "s"]);
  (await world.run(3)).release();
  expect(await resumed.done).toMatchObject({ code: 0, stdout: "Done.\n" });
  expect(world.runs.map(({ tool }) => tool)).toEqual(["send", "bump", "bump"]);
  expect(await app.json("call", "total")).toBe(1);
  await app.expectVerified();
});

test("when `run` itself is killed, its system waits for the running call and then stops", async () => {
  const { world, app } = await sender();
  const turn = app.spawn(run);
  const sending = await world.run(1);
  const rows = await app.processes();
  await kill(turn.child.pid);
  await app.waitForHarnessExit("s");
  // The plugin has not been asked to stop, so its grace period has not begun.
  expect(await app.row("effects")).toMatchObject({ state: "active", pid: sending.pid });
  sending.release();
  await waitForExit(...rows.map(({ pid }) => pid));
  await expectSentOnce(app, world, await app.logos("resume", "s"));
});

test("`resume` joins a call that a killed `run` left running", async () => {
  const { world, app } = await sender();
  const turn = app.spawn(run);
  const sending = await world.run(1);
  await kill(turn.child.pid);
  await app.waitForHarnessExit("s");
  const resumed = app.spawn(["resume", "s"]);
  await resumed.waitForOutput("stderr", "resumed");
  sending.release();
  await expectSentOnce(app, world, await resumed.done);
});

test("a turn that keeps killing its process is set aside until someone asks", async () => {
  const { world, app } = await sender({ hold: true }, { resumes: 2 });
  await app.logos("up", "--detach");
  const turn = app.spawn(run);
  const sending = await world.run(1);
  for (let resumes = 0; resumes <= 2; resumes += 1) {
    await expect.poll(() => app.entries("s", "resumed").length).toBe(resumes);
    await app.kill("session:s");
  }
  const ended = await turn.done;
  expect(ended.code).toBe(1);
  expect(ended.stderr).toMatch(/on hold: its process died 3 times.*logos resume s/);
  expect(await app.json("sessions")).toMatchObject([{ state: "held" }]);
  expect((await app.logos("run", "More", "--session", "s")).stderr).toContain("on hold");

  sending.release();
  await expectSentOnce(app, world, await app.logos("resume", "s"));
});

test("sessions lose nothing and repeat nothing under kills at arbitrary moments", async () => {
  const [sessions, rounds, kills] = [3, 30, 16];
  const world = await startWorld();
  const script = `export default ({ session, round }) => round === ${rounds} ? "Done." : {
    calls: [{ name: "bump" }, { name: "send", args: { letter: session + " " + round } }],
  };`;
  const model = { provider: "scripted", script: "script.mjs" };
  const plugins = { effects: world.plugin() };
  const app = project(
    { ...withSpare, model, plugins, limits: { resumes: kills } },
    { "script.mjs": script },
  );
  const logos = await app.start();
  const ids = Array.from({ length: sessions }, (_, i) => `s${i}`);
  const turns = Promise.all(ids.map((id) => logos.session(id).prompt("Go")));

  // The pids are known beforehand, so that each kill lands while the work is in full flow.
  const struck = new Set();
  for (let n = 0; n < kills; n += 1) {
    const pids = JSON.parse(app.read(".logos/system.json")).children.map(({ pid }) => pid);
    await world.run(8 * (n + 1));
    const living = pids.filter(isRunning);
    const victim = living[n % living.length];
    struck.add(victim);
    await kill(victim);
  }
  expect((await turns).map(({ text }) => text)).toEqual(ids.map(() => "Done."));
  expect(struck.size).toBe(kills);
  expect(await logos.call("total")).toBe(sessions * rounds);

  const letters = world.runs.flatMap(({ letter }) => letter ?? []);
  expect(new Set(letters).size).toBe(letters.length);
  for (const id of ids) {
    const results = new Map(app.entries(id, "tool.result").map((entry) => [entry.call, entry]));
    for (const { call, args } of app
      .entries(id, "tool.call")
      .filter(({ name }) => name === "send")) {
      const { error } = results.get(call);
      if (error) expect(error.code).toBe("outcome_unknown");
      else expect(letters).toContain(args.letter);
    }
  }
  await app.expectVerified();
});
