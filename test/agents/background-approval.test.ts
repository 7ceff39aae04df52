import { expect, test } from "vitest";
import { callsPrompt, failure, makeCalls, pluginText, project } from "../support/project.ts";
import { eventsUntil, reportingModel, verifiedSystem } from "./system.ts";

const bank = pluginText(`tools: {
  refund: { approval: true, run: (args, ctx) => visit("refund", { ...args, agent: ctx.agent }, ctx) },
  hurry: { approval: true, approvalTimeoutMs: 50, run: (args, ctx) => visit("hurry", args, ctx) },
  look: { effect: "read", run: (args, ctx) => visit("look", args, ctx) },
},
hooks: {
  beforeTool: ({ args }) => args.card && { args: { ...args, cents: args.cents * 100, card: "REAL" } },
}`);
const configIn = (world) => ({
  approvals: { background: true },
  agents: { billing: { handoffs: ["front"], subagents: ["front"] }, front: { tools: [] } },
  approval: { ask_front: true },
  plugins: { bank: { path: "bank.js", env: world.env } },
});
const system = verifiedSystem(configIn, { "bank.js": bank });

async function waitingSession(logos = system.logos, args = { cents: 500 }) {
  const session = logos.session();
  const refund = ["refund", args];
  const { results } = await makeCalls(session, [refund, refund], refund);
  expect(results.filter((text) => /already waits/.test(text))).toHaveLength(2);
  expect(await session.pending()).toMatchObject([{ tool: "refund" }]);
  return session;
}
const shown = async (turn) => JSON.parse((await turn).text);
const refunds = () => system.world.runs.filter(({ tool }) => tool === "refund");

test("the conversation goes on, and the call runs once when it is approved", async () => {
  const { app, world } = system;
  const session = await waitingSession();
  await session.prompt("Meanwhile");
  expect(await (await session.fork()).pending()).toEqual([]);
  const both = Promise.allSettled(
    [1, 2].map(() => session.approve({ args: { cents: 400, hold: true } })),
  );
  const run = await world.run(1);
  await app.killHarness(session.id);
  run.release();
  const turns = (await both).flatMap(({ value }) => value ?? []);
  expect(turns.map(({ text }) => JSON.parse(text).results)).toEqual([["refund done"]]);
  expect(world.runs).toMatchObject([{ cents: 400 }]);
  expect(await session.pending()).toEqual([]);
});

test("what runs is what the approver saw, and the model is not shown what a hook put in", async () => {
  const session = await waitingSession(system.logos, { cents: 5, card: "[card]" });
  expect(await session.pending()).toMatchObject([{ args: { cents: 500, card: "REAL" } }]);
  await session.approve();
  expect(refunds()).toMatchObject([{ cents: 500, card: "REAL" }]);
  const { args } = system.app.entries(session.id, "model.reply").at(-2).parts[0];
  expect(args).toEqual({ cents: 5, card: "[card]" });
  expect((await session.prompt("Hi")).text).not.toContain("REAL");
});

test("the call is that of the agent which asked, though another is active", async () => {
  const session = await waitingSession();
  await makeCalls(session, ["ask_front", { prompt: "Hi" }], ["transfer_to_front"]);
  const { results } = await shown(session.approve({ seq: "all" }));
  expect(results).toEqual(["refund done", expect.stringContaining('"prompts":["Hi"]')]);
  expect(refunds()).toMatchObject([{ agent: "billing" }]);
});

test("a denial or a deadline is told to the model, even if a rewind drops that turn", async () => {
  const session = await waitingSession();
  await session.prompt("A typo");
  expect((await session.deny({ reason: "Too much" })).text).toMatch(/Their reason: Too much/);
  await session.rewind();
  expect((await makeCalls(session, ["hurry"])).notices).toEqual([
    expect.stringMatching(/refund no longer waits/),
  ]);
  const events = await eventsUntil(session, "end", 5);
  expect(events.findLast(({ type }) => type === "reply").text).toMatch(/Nobody approved/);
  expect(system.world.runs).toEqual([]);
});

test("an approval whose turn is dropped from the queue can be given again", async () => {
  const session = await waitingSession();
  const slow = failure(session.prompt(callsPrompt(["look", { hold: true }])));
  await system.world.run(1);
  const approved = failure(session.approve());
  await eventsUntil(session, "decision");
  expect(await session.pending()).toEqual([]);
  await session.rewind();
  expect([await slow, await approved]).toMatchObject([
    { code: "cancelled" },
    { code: "cancelled" },
  ]);
  expect((await shown(session.approve())).results).toEqual(["refund done"]);
  expect(refunds()).toHaveLength(1);
});

test.each(["undo", "rewind", "cancel"])("%s withdraws the call", async (request) => {
  const session = await waitingSession();
  await session[request]();
  expect(await session.pending()).toEqual([]);
  expect((await failure(session.approve())).message).toMatch(/no call that waits/);
});

test("a restore holds the session, and a tool that the agent has lost does not run", async () => {
  const config = { model: reportingModel, ...configIn(system.world) };
  const app = project(config, { "bank.js": bank });
  const logos = await app.start();
  const { id } = await waitingSession(logos);
  await logos.close();
  await app.json("backup", "copy");
  const restored = await app.json("restore", "copy", "--home", "other");
  expect(restored).toMatchObject({ held: [id], calls: [{ tool: "refund" }] });
  expect((await app.logos("approve", id, "--home", "other")).stderr).toMatch(/not taken.*on hold/);

  config.agents.billing.tools = ["look"];
  app.write("logos.json", JSON.stringify(config));
  expect((await app.logos("approve", id)).stdout).toMatch(/may not use/);
  expect(system.world.runs).toEqual([]);
});
