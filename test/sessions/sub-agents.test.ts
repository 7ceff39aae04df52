import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { chartProject, go, keptBy, nextEvent } from "../support/chart.ts";
import { long } from "../support/long.ts";
import { callsPrompt, expectFailure, failure } from "../support/project.ts";
import { loseSession } from "../support/tables.ts";

const delegate = (prompt, more = {}) => go("delegating", { prompt, ...more });
/**
 * Returns a prompt that goes through a sub-agent with the same chart, to one with the built-in
 * loop.
 */
const twoDeep = (prompt) => delegate(delegate(prompt), { agent: "same" });

test.runIf(long)(
  "a parent holds no process while its sub-agents work, so one slot is enough",
  async () => {
    const { world, app } = await chartProject({ limits: { runningSessions: 1 } });
    await app.logos("up", "--detach");
    const asking = app.spawn([
      "run",
      twoDeep(callsPrompt(["bump", { hold: true }])),
      "--session",
      "s",
    ]);
    await world.run(1);
    await app.waitForHarnessExit("s");
    asking.child.kill("SIGKILL");
    await app.killAll();
    await app.logos("up", "--detach");
    (await world.run(2)).release();
    await expect.poll(() => app.entries("s", "turn.end")).toHaveLength(1);
    const rows = (await app.json("sessions")).sort((a, b) => a.id.length - b.id.length);
    expect(rows.map(({ state, parent }) => [state, parent])).toEqual([
      ["idle", undefined],
      ["idle", "s"],
      ["idle", rows[1].id],
    ]);
    expect(await app.json("call", "total")).toBe(1);
    expect(app.entries("s", "agent.result")).toMatchObject([{ result: { session: rows[1].id } }]);

    expectFailure(await app.logos("rm", rows[1].id), 2, /is a sub-agent of "s"/);
    expect((await app.json("undo", "s")).undone).toMatchObject([{ tool: "bump" }]);
    expect(await app.json("call", "total")).toBe(0);
    await app.expectVerified();
    expect((await app.json("rm", "s")).removed).toHaveLength(3);
    expect(await app.json("sessions")).toEqual([]);
  },
);

test("a cancel reaches sub-agents, even if the parent is killed as it cancels", async () => {
  const { world, app } = await chartProject({
    limits: { runningSessions: 2 },
    sessionsPerProcess: 1,
  });
  const session = (await app.start()).session("s");
  const turn = failure(session.prompt(twoDeep(callsPrompt(["send", { hold: true }], ["put"]))));
  const sending = await world.run(1);
  const [{ session: child }] = app.entries("s", "agent.call");
  const [{ session: grandchild }] = app.entries(child, "agent.call");
  // Freeze the grandchild, so that the cancel cannot have reached it when the parent dies.
  const frozen = await app.harnessPid(grandchild);
  process.kill(frozen, "SIGSTOP");
  const cancelling = session.cancel();
  await nextEvent(session, "end");
  await app.kill("session:s");
  process.kill(frozen, "SIGCONT");
  expect([await cancelling, (await turn).code]).toEqual([true, "cancelled"]);
  for (const id of [child, grandchild])
    expect(app.entries(id, "turn.end")).toMatchObject([{ error: { code: "cancelled" } }]);
  sending.release();
  await app.expectVerified();
  expect(world.runs).toHaveLength(1);
});

test("a sub-agent's call is approved through its parent, and its failure is the step's", async () => {
  const { world, app } = await chartProject({ approval: { send: true } });
  const turn = await app.logos("run", delegate(callsPrompt(["send"])), "--session", "s", "--json");
  const { pending } = JSON.parse(turn.stdout);
  expect([turn.code, pending]).toMatchObject([3, [{ tool: "send", session: expect.any(String) }]]);
  expect(await app.json("approve", pending[0].session)).toMatchObject({ session: "s" });
  expect(world.runs).toHaveLength(1);

  const session = (await app.start()).session("s");
  expect(JSON.parse((await keptBy(session))[0].text).results).toEqual(["send done"]);
  await session.prompt(delegate("not the JSON that its model wants"));
  expect(await keptBy(session)).toMatchObject([{ code: "model_failed" }]);
  await app.expectVerified();
});

test("sub-agents spend their parent's tokens, and stop when those are gone", async () => {
  const script = `export default () => ({ calls: [{ name: "look" }], usage: { inputTokens: 30, outputTokens: 10 } });`;
  const model = { provider: "scripted", script: "script.js" };
  const { app } = await chartProject(
    { model, limits: { sessionTokens: 100 } },
    { "script.js": script },
  );
  const session = (await app.start()).session("s");
  const usage = { inputTokens: 90, outputTokens: 30 };
  expect(await session.prompt(delegate("Look for ever"))).toMatchObject({ usage });
  expect(await keptBy(session)).toMatchObject([{ code: "token_limit" }]);
  const { message } = await failure(session.prompt(go("asking")));
  expect(message).toMatch(/120 tokens were spent against "limits.sessionTokens", 100/);
  expect((await app.logos("sessions")).stdout).toMatch(/^s +failed +ready +2 +90 +30 /m);
});

test("a cancel does not queue behind the sub-agents that it is to stop", async () => {
  const { world, app } = await chartProject({ limits: { runningSessions: 1 } });
  const session = (await app.start()).session("s");
  const turn = failure(
    session.prompt(go("fanning", { prompt: callsPrompt(["send", { hold: true }]) })),
  );
  const sending = await world.run(1);
  await app.waitForHarnessExit("s");
  expect([await session.cancel(), (await turn).code]).toEqual([true, "cancelled"]);
  sending.release();
  expect((await app.json("sessions")).map(({ state }) => state)).toEqual(
    Array(5).fill("cancelled"),
  );
  expect(world.runs).toHaveLength(1);
});

test("an import names the work that its mirror lacks, and an undo and rm still reach it", async () => {
  const { app } = await chartProject();
  const logos = await app.start();
  const session = logos.session("s");
  const bump = { prompt: callsPrompt(["bump"]) };
  await session.prompt(go("saying"));
  const early = readFileSync(app.mirrorFile("s"));
  await session.prompt(go("delegating", bump));
  await session.prompt(go("looping", bump));
  const [{ session: child }] = app.entries("s", "agent.call");
  await logos.close();

  loseSession(app, "s");
  app.write("early.jsonl", early);
  const { stderr } = await app.logos("import", "early.jsonl");
  expect(stderr).toContain(`the session made 1 call (bump) and started ${child}.`);
  expect((await app.json("undo", "s")).undone).toHaveLength(2);
  expect(await app.json("rm", "s")).toEqual({ removed: [child, "s"] });
});

test("an undo says that it cannot take back the calls of a sub-agent whose files are gone", async () => {
  const { app } = await chartProject();
  const session = (await app.start()).session("s");
  await session.prompt(go("delegating", { prompt: callsPrompt(["bump"]) }));
  const [{ session: child }] = app.entries("s", "agent.call");
  await app.waitForHarnessExit(child);
  loseSession(app, child);
  expect((await session.undo()).left).toMatchObject([{ reason: "its transcript is missing" }]);
});
