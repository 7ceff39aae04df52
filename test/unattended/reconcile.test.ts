import { expect, test } from "vitest";
import {
  callingModel,
  callsPrompt,
  failure,
  kill,
  makeCalls,
  pluginText,
  project,
} from "../support/project.ts";
import { sharedSystem } from "../support/shared-system.ts";
import { startWorld } from "../support/world.ts";

// The ledger is a file outside Logos. A payment visits the world before it is written, and again afterwards.
const bank = pluginText(`tools: {
  pay: {
    timeoutMs: 60000,
    async run(args, ctx) {
      await visit("before", { hold: args.holdBefore }, ctx);
      if (args.declined) throw new Error("Declined");
      fs.appendFileSync(args.ledger, ctx.key + "\\n");
      await visit("after", { hold: args.holdAfter }, ctx);
      if (args.breaks) throw new Error("Other side closed");
      return "paid";
    },
    async reconcile(args, ctx) {
      await visit("reconcile", { hold: args.holdReconcile }, ctx);
      if (args.answer === "throw") throw new Error("The bank is down");
      if (args.answer === "nothing") return;
      if (args.answer === "a stored answer") return ctx.call("order", args);
      return fs.readFileSync(args.ledger, "utf8").includes(ctx.key + "\\n") ? { result: "found" } : null;
    },
    compensate: (_, result, ctx) => visit("refund", { result }, ctx),
  },
  slow: {
    timeoutMs: 300,
    // The first run ignores its signal until the test lets it go, and only then pays or not.
    async run(args, ctx) {
      if (!ctx.signal.aborted && fs.readFileSync(args.ledger, "utf8") === "tried\\n") return "paid";
      fs.appendFileSync(args.ledger, "tried\\n");
      await new Promise((resolve) => ctx.signal.addEventListener("abort", resolve));
      await visit("timed out", {}, ctx);
      if (args.pays) fs.appendFileSync(args.ledger, "paid\\n");
      throw new Error("Aborted");
    },
    async reconcile(args, ctx) {
      await visit("reconcile", {}, ctx);
      return fs.readFileSync(args.ledger, "utf8").includes("paid") ? { result: "found" } : null;
    },
  },
  order: { effect: "idempotent", run: (args, ctx) => ctx.call("pay", args) },
}`);

const system = sharedSystem(
  (world) => ({
    model: callingModel,
    supervision: { maxRestarts: 1000 },
    plugins: { bank: { path: "bank.js", env: world.env } },
  }),
  { "bank.js": bank },
);

async function opened() {
  const given = await system();
  const session = given.logos.session();
  const ledger = given.app.path(`${session.id}.txt`);
  given.app.write(`${session.id}.txt`, "");
  const payments = () => given.app.read(`${session.id}.txt`).split("\n").slice(0, -1);
  return {
    ...given,
    session,
    ledger,
    payments,
    visits: () => given.world.runs.map(({ tool }) => tool),
  };
}

test("a run that throws is reconciled: a payment that went is its result, and a refusal stands", async () => {
  const { session, ledger, payments, visits } = await opened();
  const { results } = await makeCalls(
    session,
    ["pay", { ledger, declined: true }],
    ["pay", { ledger, breaks: true }],
  );
  expect(results).toEqual([expect.stringContaining("Declined"), "found"]);
  expect([visits(), payments().length]).toEqual([
    ["before", "reconcile", "before", "after", "reconcile"],
    1,
  ]);
});

test.for(["pay", "order"])(
  "a call to %s that was killed after it took place gets its result, and can be compensated",
  async (tool) => {
    const { session, world, ledger, payments, visits, app } = await opened();
    const turn = makeCalls(session, [tool, { ledger, holdAfter: true }]);
    await kill((await world.run(2)).pid);
    expect([(await turn).results, visits(), payments().length]).toEqual([
      ["found"],
      ["before", "after", "reconcile"],
      1,
    ]);
    // A nested call is not in the session's log, so only a direct one is marked there.
    const { stdout } = await app.logos("log", session.id);
    expect(stdout.includes("its reconcile was asked")).toBe(tool === "pay");
    expect((await session.undo()).undone).toMatchObject([{ tool: "pay", how: "compensated" }]);
    expect(world.runs.at(-1).result).toBe("found");
    await app.expectVerified();
  },
);

test("a call that was killed before it took place runs again under the same key, even if its reconcile is killed too", async () => {
  const { session, world, ledger, payments, visits, app } = await opened();
  const turn = makeCalls(session, ["pay", { ledger, holdBefore: true, holdReconcile: true }]);
  await kill((await world.run(1)).pid);
  await kill((await world.run(2)).pid);
  await app.killHarness(session.id);
  for (const nth of [3, 4]) (await world.run(nth)).release();
  expect([(await turn).results, visits()]).toEqual([
    ["paid"],
    ["before", "reconcile", "reconcile", "before", "after"],
  ]);
  expect(payments()).toEqual([world.runs[0].key]);
  expect(await session.undo()).toMatchObject({ undone: [{ tool: "pay" }], left: [] });
  await app.expectVerified();
});

test.for([true, false])(
  "a call that has timed out is reconciled once its run has ended, paid: %s",
  async (pays) => {
    const { logos, ledger, visits } = await opened();
    expect(await logos.call("slow", { ledger, pays })).toBe(pays ? "found" : "paid");
    expect(visits()).toEqual(["timed out", "reconcile"]);
  },
);

test.for(["throw", "nothing", "a stored answer"])(
  "a reconcile that gives %s leaves the outcome unknown, and runs nothing again",
  async (answer) => {
    const { logos, world, ledger, payments, visits } = await opened();
    const calling = failure(logos.call("pay", { ledger, holdBefore: true, answer }));
    await kill((await world.run(1)).pid);
    expect(await calling).toMatchObject({
      code: "outcome_unknown",
      message: expect.stringMatching(
        /reconcile failed: (The bank is down|it must return|.* only read tools)/,
      ),
    });
    expect([visits(), payments()]).toEqual([["before", "reconcile", "reconcile", "reconcile"], []]);
  },
);

test("a call that is cancelled while it is reconciled does not run again", async () => {
  const { session, world, ledger, payments, logos } = await opened();
  const turn = failure(
    session.prompt(callsPrompt(["pay", { ledger, holdBefore: true, holdReconcile: true }])),
  );
  await kill((await world.run(1)).pid);
  const reconciling = await world.run(2);
  await session.cancel();
  // An undo waits until the plugin has ended the call.
  await session.undo({ dryRun: true });
  reconciling.release();
  await logos.restart("bank");
  expect([(await turn).code, payments(), world.runs.length]).toEqual(["cancelled", [], 2]);
});

test("a call that began before its tool had a reconcile is not run again on that one's word", async () => {
  const world = await startWorld();
  const wire = (more) =>
    pluginText(`tools: { wire: { run: (args, ctx) => visit("wire", args, ctx), ${more} } }`);
  const app = project(
    { model: callingModel, plugins: { wire: { path: "wire.js", env: world.env } } },
    { "wire.js": wire("") },
  );
  const turn = makeCalls((await app.start()).session(), ["wire", { hold: true }]);
  await world.run(1);
  app.write("wire.js", wire("reconcile: () => null"));
  await app.killAll();
  expect((await turn).results).toEqual([expect.stringMatching(/may or may not/)]);
  expect(world.runs).toHaveLength(1);
});
