import { expect, test } from "vitest";
import { go, hourMs, keptBy, patternsProject, sharedPatterns } from "../support/chart.ts";
import { failure } from "../support/project.ts";

const held = (name) => ({ name, args: { hold: true } });

test("a cancel tells the chart what became of each step, and waits for its timers and steps", async () => {
  const { world, app, logos } = await sharedPatterns();
  const session = logos.session("s");
  const input = [{ name: "look" }, held("send"), held("look"), held("send")];
  const turn = failure(session.prompt(go("mapping", { input })));
  await world.run(3);
  expect([await session.cancel(), (await turn).code]).toEqual([true, "cancelled"]);
  const { value, context } = await session.snapshot();
  expect([value, world.runs.at(-1).tool, world.runs.length]).toEqual(["tidied", "put", 4]);
  const steps = [
    { output: "look done" },
    { error: { code: "outcome_unknown" } },
    { error: { code: "cancelled" } },
  ];
  expect(context.kept).toMatchObject([{ reason: "cancel", error: { code: "cancelled" }, steps }]);
  await app.expectVerified();
});

test("a failure is handled in the same way, and is still the turn's error", async () => {
  const session = (await sharedPatterns()).logos.session("s");
  expect((await failure(session.prompt(go("failing")))).code).toBe("unknown_tool");
  const { value, context } = await session.snapshot();
  const [{ reason, steps }] = context.kept;
  expect([value, reason, steps.length]).toEqual(["tidied", "failure", 2]);
  expect(steps[1]).toMatchObject({ id: "bad", error: { code: "unknown_tool" } });
});

test("sub-agents finish their own cleanups first, though their parent is killed as it waits", async () => {
  const { world, app, logos } = await sharedPatterns();
  const session = logos.session("s");
  await session.send({ type: "prompt", text: go("leading", { input: [{ name: "ann" }] }) });
  const cancelling = session.cancel();
  await expect.poll(() => app.entries("s", "cancel")).toHaveLength(1);
  const pid = await app.harnessPid("s").catch(() => undefined);
  if (pid) process.kill(pid, "SIGKILL");
  await cancelling;
  expect(world.runs.map(({ tool }) => tool)).toEqual(["look", "put"]);
  expect((await keptBy(session)).at(-1).steps).toMatchObject([
    { id: "ann", error: { code: "cancelled" } },
  ]);
  expect(app.entries("s", "event.ignored")).toMatchObject([{ event: "bye" }]);
  await app.expectVerified();
});

test("a chart that is idle part of the way through handles a cancel too", async () => {
  const session = (await sharedPatterns()).logos.session("s");
  await session.prompt(go("resting"));
  expect(await session.cancel()).toBe(true);
  expect(await session.snapshot()).toMatchObject({ status: "idle", value: "tidied" });
});

test("a forced cancel, an undo or a failure cuts a cleanup short, and other cancels do not", async () => {
  const { world, app, logos } = await sharedPatterns();
  const session = logos.session("s");
  const untilTidying = () =>
    expect.poll(async () => (await session.snapshot()).value).toBe("tidying");
  let turn = failure(session.prompt(go("failing", { backoffMs: hourMs })));
  await untilTidying();
  const waiting = Promise.all([session.cancel(), session.cancel()]);
  await expect.poll(() => app.entries("s", "cancel")).toHaveLength(2);
  expect(await session.snapshot()).toMatchObject({ status: "busy", value: "tidying" });
  const { stderr } = await app.logos("cancel", "s", "--force");
  expect(stderr).toMatch(/Its cleanup did not finish: it was stopped. `logos undo s` takes back/);
  expect([await waiting, (await turn).code]).toEqual([[true, true], "cancelled"]);
  expect(await session.snapshot()).toMatchObject({ status: "idle", value: "ready" });

  turn = failure(session.prompt(go("failing", { backoffMs: hourMs })));
  await untilTidying();
  await session.undo();
  expect([(await turn).code, world.runs.some(({ tool }) => tool === "put")]).toEqual([
    "cancelled",
    false,
  ]);

  expect(await failure(session.prompt(go("failing", { put: "not an object" })))).toMatchObject({
    code: "unknown_tool",
    message: expect.stringMatching(/Its cleanup did not finish: The input of a tool step/),
  });
  await app.expectVerified();
});

test("a cleanup ends at its deadline, but not for time that Logos was down", async () => {
  const { world, app, advanceClock, spawnWithClock } = await patternsProject();
  const logos = await app.connect();
  const prompts = { slow: { backoffMs: 10 * hourMs }, cut: { put: { hold: true } } };
  for (const [id, more] of Object.entries(prompts))
    logos
      .session(id)
      .prompt(go("failing", more))
      .catch(() => {});
  const puts = () => world.runs.filter(({ tool }) => tool === "put");
  await expect.poll(() => [puts().length, app.entries("slow", "event").length]).toEqual([1, 1]);
  await app.killAll();
  advanceClock(hourMs);
  await spawnWithClock("up", "--detach").done;
  await expect.poll(puts).toHaveLength(2);
  puts()[1].release();
  const errorOf = (id) => app.entries(id, "turn.end")[0]?.error.message;
  await expect.poll(() => errorOf("slow")).toMatch(/did not finish: it took over 600000 ms/);
  await expect.poll(() => errorOf("cut")).toBeDefined();
  expect(await app.json("sessions", "--search", "put")).toMatchObject([{ value: "tidied" }]);
  await app.expectVerified();
});
