import { copyFileSync } from "node:fs";
import { expect, test } from "vitest";
import { chartProject, go } from "../support/chart.ts";
import { long } from "../support/long.ts";
import {
  callingModel,
  callsPrompt,
  expectFailure,
  failure,
  makeCalls,
  pluginText,
  project,
} from "../support/project.ts";
import { startWorld } from "../support/world.ts";

async function system(config = {}) {
  const world = await startWorld();
  const app = project({
    model: callingModel,
    plugins: { ledger: world.plugin("ledger.ts") },
    ...config,
  });
  return { world, app, logos: await app.start() };
}

const append = (text, more = {}) => ["append", { file: "a.txt", text, ...more }];
const tools = (items) => items.map(({ tool }) => tool);

test("an undo waits for the calls that it cancelled, and none of them lands afterwards", async () => {
  const { world, app, logos } = await system();
  const session = logos.session("s");
  const turn = failure(
    session.prompt(callsPrompt([append("late", { stops: ["anchor"] }), ["pay", { hold: true }]])),
  );
  await world.run(2);
  const undoing = session.undo();
  await expect.poll(() => app.entries("s", "undo.begin")).toHaveLength(1);
  for (const run of [...world.runs]) run.release();

  // The append is listed too if its anchor was released before the cancel had reached its plugin.
  const { undone, left } = await undoing;
  expect(undone).toContainEqual(expect.objectContaining({ tool: "pay", how: "compensated" }));
  expect(left).toEqual([]);
  expect((await turn).code).toBe("cancelled");
  // This call needs the same key, so it runs once the first has ended.
  await logos.call(...append("next"));
  expect(app.read("a.txt")).toBe("next\n");
  expect(tools(world.runs).toSorted()).toEqual(["anchor", "pay", "refund"]);
});

test.runIf(long)(
  "a call that never returns is named by the calls and the undo that wait for it",
  async () => {
    const { world, app, logos } = await system({ limits: { callTimeoutMs: 1000 } });
    const session = logos.session("s");
    await makeCalls(session, [append("stuck", { stops: ["during"] }), ["mail", { hold: true }]]);
    await world.run(2);
    const blocker = /An earlier call to append .*still running, and holds "a.txt".*logos restart/;

    const later = await failure(logos.call(...append("later")));
    expect(later.code).toBe("timeout");
    expect(later.message).toMatch(/did not run/);
    expect(later.message).toMatch(blocker);
    const refused = await failure(session.undo());
    expect(refused.code).toBe("undo_failed");
    expect(refused.message).toMatch(blocker);

    world.runs.find(({ tool }) => tool === "during").release();
    const { undone, left } = await session.undo();
    expect(tools(undone)).toEqual(["append"]);
    expect(left).toHaveLength(1);
    expect(left[0].reason).toMatch(/still running, and may yet take effect/);
    expect(app.read("a.txt")).toBe("");
  },
);

const compensated = (name, behindMs, body = "1") =>
  `const { now } = Date; Date.now = () => now() - ${behindMs};` +
  pluginText(`tools: { ${name}: {
    run: async (_, ctx) => ${body},
    compensate: () => fs.appendFileSync("order", "${name} "),
  } }`);

test("calls are taken back newest first, though each plugin's clock is further behind", async () => {
  const nested = `[await ctx.call("second"), await ctx.call("third")]`;
  const files = {
    "first.mjs": compensated("first", 0, nested),
    "second.mjs": compensated("second", 60_000),
    "third.mjs": compensated("third", 120_000),
  };
  const plugins = { first: "first.mjs", second: "second.mjs", third: "third.mjs" };
  const { app } = await chartProject({ plugins }, files);
  const session = (await app.start()).session("s");
  await session.prompt(go("delegating", { prompt: callsPrompt(["first"], ["second"]) }));
  await session.prompt(go("unguarded", { name: "third" })).catch(() => {});

  await session.undo();
  expect(app.read("order")).toBe("third second third second first ");
});

test("a copy that was imported under another name takes back only its own calls", async () => {
  const { app, logos } = await system();
  const push = (item) => ["push", { item }];
  await makeCalls(logos.session("s"), ["set", { key: "a", value: 1 }]);
  copyFileSync(app.mirrorFile("s"), app.path("s.jsonl"));
  await app.json("import", "s.jsonl", "--as", "copy");
  await makeCalls(logos.session("s"), ["set", { key: "b", value: 2 }]);
  await makeCalls(logos.session("copy"), push("own"));

  expect(tools((await logos.session("copy").undo()).undone)).toEqual(["push"]);
  expect(await logos.call("state")).toEqual({ values: { a: 1, b: 2 }, list: [] });
  expect(tools((await logos.session("s").undo()).undone)).toEqual(["set", "set"]);
});

test("an undo that confirms a dry run takes back those calls or none", async () => {
  const { world, app, logos } = await system();
  const session = logos.session("s");
  await makeCalls(session, append("one"));
  const stale = await session.undo({ dryRun: true });
  await makeCalls(session, append("two"));
  const refused = await failure(session.undo({ plan: stale }));
  expect(refused.code).toBe("conflict");
  expect(refused.message).toMatch(/Nothing was undone.*now take back 2 calls/);
  await expect(session.undo({ plan: "abc" })).rejects.toMatchObject({ code: "bad_usage" });

  // This payment is in no plan, and ends only once the undo has begun.
  session.prompt(callsPrompt(["pay", { hold: true }])).catch(() => {});
  const paying = await world.run(1);
  const overtaken = failure(session.undo({ plan: await session.undo({ dryRun: true }) }));
  await expect.poll(() => app.entries("s", "undo.begin")).toHaveLength(1);
  paying.release();
  expect((await overtaken).message).toMatch(/The turn was cancelled, but nothing was undone/);
  expect([app.read("a.txt"), tools(world.runs)]).toEqual(["one\ntwo\n", ["pay"]]);

  const { stderr } = await app.logos("undo", "s", "--dry-run");
  expectFailure(await app.logos("undo", "s", "--plan", "0".repeat(16)), 1, /Nothing was undone/);
  await app.json("undo", "s", "--plan", /--plan (\w+)/.exec(stderr)[1]);
  expect([app.read("a.txt"), tools(world.runs)]).toEqual(["", ["pay", "refund"]]);
});

test("a call that an imported copy approved is that copy's to take back", async () => {
  const { app, logos } = await system({ approval: { append: true } });
  await makeCalls(logos.session("s"), ["set", { key: "a", value: 1 }]);
  await failure(logos.session("s").prompt(callsPrompt(append("withheld"))));
  copyFileSync(app.mirrorFile("s"), app.path("s.jsonl"));
  await app.json("import", "s.jsonl", "--as", "copy");
  const copy = logos.session("copy");
  await failure(copy.resume());
  await copy.approve();

  const { undone } = await copy.undo();
  expect(undone).toMatchObject([{ tool: "append", detail: expect.stringMatching(/withheld/) }]);
  expect([app.read("a.txt"), (await logos.call("state")).values]).toEqual(["", { a: 1 }]);
});

test("another session's sorting of an object is no conflict for an undo of one key", async () => {
  const scores = pluginText(`state: { scores: { ann: 3, bob: 2, cy: 1 } }, tools: {
    set: { effect: "state", run: ({ who, n }, ctx) => void (ctx.state.scores[who] = n) },
    rank: { effect: "state", run(_, { state }) {
      state.scores = Object.fromEntries(Object.entries(state.scores).sort((a, b) => b[1] - a[1]));
    } },
    show: { effect: "read", run: (_, ctx) => ctx.state.scores },
  }`);
  const app = project({ model: callingModel, plugins: { p: "p.mjs" } }, { "p.mjs": scores });
  const logos = await app.start();
  await makeCalls(logos.session("s"), ["set", { who: "cy", n: 9 }]);
  await makeCalls(logos.session("other"), ["rank", {}]);
  await logos.session("s").undo();
  expect(await logos.call("show")).toEqual({ ann: 3, bob: 2, cy: 1 });
});
