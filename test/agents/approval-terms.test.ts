import { describe, expect, test } from "vitest";
import { callsPrompt, failure, makeCalls, pluginText } from "../support/project.ts";
import { eventsUntil, verifiedSystem } from "./system.ts";

const bank = pluginText(`tools: {
  refund: {
    input: { type: "object", properties: { cents: { type: "integer" } }, required: ["cents"] },
    approval: ({ cents }, { metadata }) => cents > (metadata.most ?? 100),
    run: (args, ctx) => visit("refund", args, ctx),
  },
  hurry: { approval: true, approvalTimeoutMs: 50, run: (args, ctx) => visit("hurry", args, ctx) },
  relay: { run: (args, ctx) => ctx.call("refund", args) },
}`);
const system = verifiedSystem(
  (world) => ({ plugins: { bank: { path: "bank.js", env: world.env } } }),
  { "bank.js": bank },
);

describe("an approval that its turn waits for", () => {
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

  test("is judged by a hook that was mounted while it waited", async () => {
    const { logos, app, world } = system;
    const session = logos.session();
    await failure(makeCalls(session, ["refund", { cents: 500 }]));
    app.write("closed.js", pluginText('hooks: { beforeTool: () => ({ deny: "Closed" }) }'));
    await logos.mount("closed", app.path("closed.js"));
    expect((await session.approve()).text).toMatch(/Closed/);
    await logos.unmount("closed");
    expect(world.runs).toEqual([]);
  });
});
