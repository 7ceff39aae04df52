import { expect, test } from "vitest";
import { go, keptBy, nextEvent, sharedPatterns } from "../support/chart.ts";
import { callsPrompt, failure } from "../support/project.ts";

const agent = (...rounds) => ({ prompt: callsPrompt(...rounds) });

test("a chart takes back its own and its sub-agents' calls since a savepoint, and no earlier one", async () => {
  const { app, logos } = await sharedPatterns();
  const session = logos.session("s");
  const before = await logos.call("total");
  await session.send({ type: "prompt", text: go("saga", { agent: agent(["bump"]) }) });
  expect(await logos.call("total")).toBe(before + 3);
  await session.send({ type: "undo" });
  const report = { undone: [{ tool: "bump" }, { tool: "bump" }], left: [{ tool: "send" }] };
  expect(await keptBy(session)).toMatchObject([{ output: report }]);
  expect(await nextEvent(session, "undo")).toMatchObject({ report });
  expect(await logos.call("total")).toBe(before + 1);
  expect((await session.undo()).undone).toHaveLength(1);
  expect(await logos.call("total")).toBe(before);
  await app.expectVerified();
});

test("a later write by someone else is the step's error, and is kept", async () => {
  const { logos } = await sharedPatterns();
  const session = logos.session("s");
  await session.send({ type: "prompt", text: go("saga", { agent: agent(["bump"]) }) });
  const total = await logos.call("bump");
  await session.send({ type: "undo" });
  expect(await keptBy(session)).toMatchObject([{ error: { code: "conflict" } }]);
  expect(await logos.call("total")).toBe(total);
});

test("an undo step leaves alone a sub-agent that the chart is still running", async () => {
  const { world, logos } = await sharedPatterns();
  const session = logos.session("s");
  const before = await logos.call("total");
  const turn = session.prompt(go("beside", { agent: agent(["bump"], ["send", { hold: true }]) }));
  const sending = await world.run(2);
  const sent = session.send({ type: "undo" });
  expect((await nextEvent(session, "undo")).report).toEqual({
    undone: [],
    left: [],
    conflicts: [],
  });
  sending.release();
  await Promise.all([turn, sent]);
  expect(await logos.call("total")).toBe(before + 1);
});

test("an undo to a savepoint that was never set fails the turn", async () => {
  const session = (await sharedPatterns()).logos.session("s");
  expect((await failure(session.prompt(go("unset")))).message).toMatch(
    /savepoint "start" has not been set/,
  );
});
