import { describe, expect, test } from "vitest";
import { callsPrompt, failure, makeCalls, pluginText } from "../support/project.ts";
import { eventsUntil, sharedSystem } from "../support/shared-system.ts";

const bank = pluginText(`tools: {
  refund: {
    input: { type: "object", properties: { cents: { type: "integer" } }, required: ["cents"] },
    approval: ({ cents }, { metadata }) => cents > (metadata.most ?? 100),
    run: (args, ctx) => visit("refund", args, ctx),
  },
  hurry: { approval: true, approvalTimeoutMs: 50, run: (args, ctx) => visit("hurry", args, ctx) },
  relay: { run: (args, ctx) => ctx.call("refund", args) },
}`);
const systemWith = (approvals) =>
  sharedSystem((world) => ({ approvals, plugins: { bank: { path: "bank.js", env: world.env } } }), {
    "bank.js": bank,
  });

describe("an approval that its turn waits for", () => {
  const system = systemWith({});

  test("is needed only if the tool's function says so, on every path", async () => {
    const { logos, world } = system;
    const rich = await logos.createSession({ metadata: { most: 900 } });
    expect((await makeCalls(rich, ["refund", { cents: 500 }])).results).toEqual(["refund done"]);
    const session = logos.session();
    const { results } = await makeCalls(
      session,
      ["relay", { cents: 5 }],
      ["relay", { cents: 500 }],
    );
    expect(results).toEqual(["refund done", expect.stringMatching(/approval/)]);
    expect(await failure(logos.call("refund", { cents: 500 }))).toMatchObject({
      code: "approval_required",
    });
    expect(await failure(makeCalls(session, ["refund", { cents: 500 }]))).toMatchObject({
      code: "approval_required",
    });
    expect(world.runs.map(({ cents }) => cents)).toEqual([500, 5]);
  });

  test("runs with the approver's arguments, through a kill, and the model is told", async () => {
    const { logos, app, world } = system;
    const session = logos.session();
    await failure(makeCalls(session, ["refund", { cents: 500 }]));
    const args = JSON.stringify({ cents: 200, hold: true });
    const approved = app.json("approve", session.id, "--args", args, "--by", "Ops");
    const run = await world.run(1);
    await app.killHarness(session.id);
    run.release();
    expect(JSON.parse((await approved).text).results).toEqual([
      expect.stringMatching(/"cents":200.*refund done/s),
    ]);
    expect(world.runs).toMatchObject([{ cents: 200 }]);
    expect((await eventsUntil(session, "decision")).at(-1)).toMatchObject({
      by: "Ops",
      args: { cents: 200 },
    });
  });

  test("is denied at its deadline, with nobody watching", async () => {
    const session = system.logos.session();
    await session.submit(callsPrompt(["hurry"]));
    const events = await eventsUntil(session);
    expect(events.find(({ type }) => type === "decision")).toMatchObject({
      approved: false,
      lapsed: "expired",
    });
    expect(events.find(({ type }) => type === "result").error.message).toMatch(/Nobody approved/);
    expect(system.world.runs).toEqual([]);
  });
});

describe("an approval in the background", () => {
  const system = systemWith({ background: true });
  const waitingSession = async () => {
    const session = system.logos.session();
    const { results } = await makeCalls(
      session,
      ["refund", { cents: 500 }],
      ["refund", { cents: 500 }],
    );
    expect(results).toEqual([
      expect.stringMatching(/and waits/),
      expect.stringMatching(/already waits/),
    ]);
    return session;
  };

  test("lets the conversation go on, and runs once when it is given", async () => {
    const { app, world } = system;
    const session = await waitingSession();
    await session.prompt("Meanwhile");
    expect(await session.pending()).toMatchObject([{ tool: "refund", args: { cents: 500 } }]);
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

  test("that is denied, or runs out of time, is told to the model", async () => {
    const session = await waitingSession();
    expect((await session.deny({ reason: "Too much" })).text).toMatch(/Their reason: Too much/);
    await makeCalls(session, ["hurry"]);
    expect(
      (await eventsUntil(session, "end", 4)).findLast(({ type }) => type === "reply").text,
    ).toMatch(/Nobody approved/);
    expect(system.world.runs).toEqual([]);
  });

  test.each(["undo", "rewind"])("is withdrawn by %s", async (request) => {
    const session = await waitingSession();
    await session[request]();
    expect(await session.pending()).toEqual([]);
    expect((await failure(session.approve())).message).toMatch(/no call that waits/);
  });
});
