import { describe, expect, test } from "vitest";
import { createClient } from "../../runtime/http-client/index.ts";
import { createHandler } from "../../runtime/server/index.ts";
import {
  callingModel,
  callsPrompt,
  expectFailure,
  failure,
  kill,
  makeCalls,
  pluginText,
} from "../support/project.ts";
import { sharedSystem } from "../support/shared-system.ts";

const files = {
  "late.js": pluginText(
    `tools: { late: { timeoutMs: 200, run: (args, ctx) => visit("late", args, ctx) } }`,
  ),
};
const systemWith = (unknownOutcomes) =>
  sharedSystem(
    (world) => ({
      model: callingModel,
      unknownOutcomes,
      agents: { main: { subagents: ["clerk"] }, clerk: {} },
      supervision: { maxRestarts: 1000 },
      plugins: { effects: world.plugin(), late: { path: "late.js", env: world.env } },
    }),
    files,
  );
const payment = ["send", { hold: true, cents: 5 }];
const delegated = (...rounds) => ["ask_clerk", { prompt: callsPrompt(...rounds) }];

/** Kills the tool in the turn's first call, and resolves to the error that the turn stops with. */
async function interrupt({ world }, session, ...rounds) {
  const nth = world.runs.length + 1;
  const stopped = failure(session.prompt(callsPrompt(...rounds), { key: "k" }));
  await kill((await world.run(nth)).pid);
  return stopped;
}
const resultsOf = async (session) => JSON.parse((await session.wait({ key: "k" })).text).results;

describe('with "wait"', () => {
  const system = systemWith("wait");

  test("the turn waits with no process, is in the inbox, and goes on with what a person says", async () => {
    const given = await system();
    const { app, logos, world } = given;
    const session = await logos.createSession({ id: "s", owner: "ann" });
    expect(await interrupt(given, session, payment)).toMatchObject({
      code: "settlement_required",
      message: expect.stringContaining("logos settle s"),
    });
    await app.waitForHarnessExit("s");
    const [call] = await session.unsettled();
    expect(call).toMatchObject({ tool: "send", args: payment[1], key: world.runs[0].key });
    expect((await failure(session.approve())).message).toMatch(/no call that waits for approval/);
    await (await logos.createSession({ owner: "bob" })).prompt(callsPrompt(["total"]));
    expect(await app.json("pending")).toEqual([
      {
        type: "outcome",
        ...call,
        session: "s",
        owner: "ann",
        since: expect.any(Number),
        command: expect.stringContaining("logos settle s"),
      },
    ]);
    expect(await app.json("pending", "--owner", "bob")).toEqual([]);
    expectFailure(await app.logos("resume", "s"), 3, /may have taken effect: send/);
    expectFailure(await app.logos("settle", "s"), 2, /either --happened or --not-happened/);
    const { text } = await app.json(
      "settle",
      "s",
      "--happened",
      "--result",
      '"receipt 7"',
      "--by",
      "desk",
    );
    expect([JSON.parse(text).results, world.runs.length]).toEqual([["receipt 7"], 1]);
    expect((await app.logos("log", "s")).stdout).toMatch(
      /unknown +send waits.*settled +send took effect, says desk/s,
    );
    await app.expectVerified();
  });

  test("a call that did not happen can be made again, also in a sub-agent, and only an approver says so over HTTP", async () => {
    const given = await system();
    const { logos, world } = given;
    const session = await logos.createSession({ owner: "ann" });
    await interrupt(given, session, delegated(payment, payment));
    const keys = { ann: "ann", desk: { key: "desk", roles: ["approver"] } };
    const { fetch } = createHandler(logos, { auth: { keys }, log() {} });
    const as = (token) =>
      createClient({
        url: "http://api.test",
        token,
        fetch: (...request) => fetch(new Request(...request)),
      }).session(session.id);
    const [call] = await as("ann").unsettled();
    expect((await failure(as("ann").settle(call, { happened: false }))).code).toBe("forbidden");
    for (const _ of [1, 2]) await as("desk").settle(call, { happened: false });
    expect((await failure(as("desk").settle(call, { happened: true }))).code).toBe("conflict");
    (await world.run(2)).release();
    expect((await resultsOf(session))[0]).toMatch(/did not take effect.*send done/);
  });

  test("the tool's own late answer settles it", async () => {
    const { logos, world } = await system();
    const session = logos.session();
    expect(
      (await failure(session.prompt(callsPrompt(["late", { hold: true }]), { key: "k" }))).code,
    ).toBe("settlement_required");
    (await world.run(1)).release();
    await expect.poll(() => session.unsettled()).toEqual([]);
    expect(await resultsOf(session)).toEqual(["late done"]);
  });

  test("a cancel ends the wait, a fork does not have it, and a repeat in either needs approval", async () => {
    const given = await system();
    const session = given.logos.session();
    await interrupt(given, session, payment);
    const fork = await session.fork();
    await session.cancel();
    expect([await fork.unsettled(), await session.unsettled()]).toEqual([[], []]);
    for (const each of [session, fork])
      expect((await failure(each.prompt(callsPrompt(payment)))).code).toBe("approval_required");
    expect(given.world.runs).toHaveLength(1);
  });
});

describe('with "approve"', () => {
  const system = systemWith("approve");

  test("the model is told, other calls run, and the same call needs approval once", async () => {
    const given = await system();
    const { world, logos } = given;
    const session = logos.session();
    const again = ["send", { cents: 5, hold: true }];
    expect((await interrupt(given, session, payment, ["send", { cents: 6 }], again)).code).toBe(
      "approval_required",
    );
    expect(await session.pending()).toMatchObject([
      { tool: "send", reason: expect.stringMatching(/may have taken effect/) },
    ]);
    await session.decide({ approved: true });
    (await world.run(3)).release();
    expect(await resultsOf(session)).toEqual([
      expect.stringMatching(/may or may not/),
      "send done",
      "send done",
    ]);
    const later = makeCalls(session, payment);
    (await world.run(4)).release();
    expect((await later).results).toEqual(["send done"]);
  });

  test.for([
    ["a sub-agent's call by its parent", [delegated(payment), payment]],
    ["a parent's call by its sub-agent", [payment, delegated(payment)]],
  ])("so does a repeat of %s", async ([, rounds]) => {
    const given = await system();
    expect((await interrupt(given, given.logos.session(), ...rounds)).code).toBe(
      "approval_required",
    );
    expect(given.world.runs).toHaveLength(1);
  });
});
