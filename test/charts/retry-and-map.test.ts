import { expect, test } from "vitest";
import { map, retry, steps, subAgent } from "../../runtime/index.ts";
import { go, hourMs, keptBy, patternsProject, sharedPatterns } from "../support/chart.ts";
import { failure } from "../support/project.ts";

const bump = (args) => ({ name: "bump", args });
const look = (n) => ({ name: "look", args: { n, hold: true } });

test("a retry waits twice as long each time, and gives up with the last error", async () => {
  const { world, app, logos } = await sharedPatterns();
  const session = logos.session("s");
  await session.prompt(go("retrying", { input: bump({ fail: true }) }));
  expect(await keptBy(session)).toMatchObject([{ error: { code: "tool_failed" } }]);
  expect(new Set(world.runs.map(({ key }) => key)).size).toBe(3);
  const timers = app
    .entries("s", "step")
    .flatMap(({ patch }) => patch.flatMap(([, , value]) => (value?.since ? value : [])));
  expect(timers.map(({ since, at }) => at - since)).toEqual([20, 40]);

  await session.prompt(go("retrying", { input: { name: "nowhere" } }));
  expect(await keptBy(session)).toMatchObject([{ error: { code: "unknown_tool" } }]);
  await session.prompt(go("retrying", { input: { name: "look" } }));
  expect([await keptBy(session), app.entries("s", "tool.call").length]).toEqual([
    [{ output: "look done" }],
    5,
  ]);
});

test("a call whose outcome is unknown is not retried, whatever `on` says", async () => {
  const { world, app, logos } = await sharedPatterns();
  const session = logos.session("s");
  const turn = session.prompt(go("retryingAll", { input: { name: "send", args: { hold: true } } }));
  await world.run(1);
  await app.kill("effects");
  await turn;
  expect([await keptBy(session), world.runs.length]).toMatchObject([
    [{ error: { code: "outcome_unknown" } }],
    1,
  ]);
});

test("a retry's wait and its count of attempts outlast a kill of everything", async () => {
  const { world, app, advanceClock, spawnWithClock } = await patternsProject();
  const text = go("retryingLater", { input: bump({ fail: true }) });
  await (await app.connect()).session("s").send({ type: "prompt", text });
  await app.killAll();
  advanceClock(hourMs);
  expect((await spawnWithClock("resume", "s").done).code).toBe(0);
  expect(world.runs).toHaveLength(2);
  await app.expectVerified();
});

test("a map keeps to its cap through a kill, and gives its results in the order of its items", async () => {
  const { world, app, logos } = await sharedPatterns();
  const session = logos.session("s");
  const turn = session.prompt(
    go("mapping", { input: [look(0), { ...look(1), name: "put" }, { ...look(2), name: "send" }] }),
  );
  await world.run(2);
  await app.killHarness("s");
  await expect.poll(() => app.entries("s", "resumed")).toHaveLength(1);
  expect(app.entries("s", "tool.call")).toHaveLength(2);
  world.runs.find(({ n }) => n === 1).release();
  (await world.run(3)).release();
  await expect.poll(() => app.entries("s", "tool.result")).toHaveLength(2);
  world.runs.find(({ n }) => n === 0).release();
  await turn;
  expect(await keptBy(session)).toEqual([{ output: ["look done", "put done", "send done"] }]);
  await session.prompt(go("mapping", { input: [] }));
  expect(await keptBy(session)).toEqual([{ output: [] }]);
  await app.expectVerified();
});

test("after an error a map lets its running items end and starts no more, or else collects them all", async () => {
  const { world, app, logos } = await sharedPatterns();
  const session = logos.session("s");
  const input = [look(0), { name: "nowhere" }, { name: "put" }];
  const turn = session.prompt(go("mapping", { input }));
  await expect.poll(() => app.entries("s", "tool.result")).toHaveLength(1);
  (await world.run(1)).release();
  await turn;
  const results = [{ output: "look done" }, { error: { code: "unknown_tool" } }, null];
  expect(await keptBy(session)).toMatchObject([
    { error: { code: "unknown_tool", index: 1, results } },
  ]);
  expect(world.runs).toHaveLength(1);

  await session.prompt(go("collecting", { input: input.slice(1) }));
  expect(await keptBy(session)).toMatchObject([{ output: [results[1], { output: "put done" }] }]);
});

test("a map's wrong input is an error that says what is wrong", async () => {
  const { logos } = await sharedPatterns();
  const session = logos.session("s");
  for (const [state, input, message] of [
    ["collecting", { name: "look" }, /a list of at most 1000 items/],
    ["collecting", Array(1001).fill({}), /a list of at most 1000 items/],
    ["leading", [{ name: "a" }, { name: "a" }], /Two items of a map have the id "a"/],
    ["leading", [{ name: "__proto__" }], /cannot be "__proto__"/],
    ["leading", [{}], /cannot be undefined/],
  ]) {
    await session.prompt(go(state, { input }));
    expect((await keptBy(session))[0].error.message).toMatch(message);
  }
  const error = await failure(session.prompt(go("collecting", { input: [{ tool: "look" }] })));
  expect(error.message).toMatch(/input of a tool step/);
});

test("wrong options are refused as the agent loads", () => {
  const { tool } = steps;
  expect(() => retry(tool, { on: ["outcome_unknown"] })).toThrow(
    /retry\(\): .* its effect may have/,
  );
  expect(() => retry(tool, { attempts: 0 })).toThrow(/"attempts" must be a whole number from 1/);
  expect(() => retry(tool, { tries: 2 })).toThrow(/"tries" is not one of/);
  expect(() => map(tool, { concurrency: 257 })).toThrow(/map\(\): "concurrency"/);
  expect(() => map(tool, { errors: "ignore" })).toThrow(/"stop" or "collect"/);
  expect(() => retry(map(tool))).toThrow(/Write map\(retry\(step\)\)/);
  expect(() => map("tool")).toThrow(/it takes a step/);
  expect(() => retry()).toThrow(/it takes a step/);
  expect(() => subAgent({}, "toString")).toThrow(/has no "toString"/);
});
