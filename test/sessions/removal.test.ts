import { copyFileSync, cpSync } from "node:fs";
import Database from "better-sqlite3";
import { expect, test } from "vitest";
import { PluginState } from "../../store/plugin/state.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { recordRemoval } from "../../store/system/removals.ts";
import { long } from "../support/long.ts";
import {
  callingModel,
  callsPrompt,
  failure,
  makeCalls,
  pluginText,
  project,
} from "../support/project.ts";
import { startWorld } from "../support/world.ts";

const wallet = pluginText(`scope: "session", state: { card: "" }, tools: {
  keep: { effect: "state", run: ({ card }, ctx) => void (ctx.state.card = card) },
  show: { effect: "read", run: (_, ctx) => ctx.state.card },
  pay: { run: (args, ctx) => visit("pay", args, ctx) },
}`);

async function system(config = {}) {
  const world = await startWorld();
  const plugins = { wallet: { path: "wallet.mjs", env: world.env } };
  return {
    world,
    app: project({ model: callingModel, plugins, ...config }, { "wallet.mjs": wallet }),
  };
}

/** Returns the calls whose outcomes the plugin has stored, read without any of Logos's code. */
function storedOutcomes(app) {
  const db = new Database(app.path(".logos/plugins/wallet.sqlite"), { readonly: true });
  const keys = db.prepare("SELECT key FROM attachments WHERE key LIKE '%:%'").pluck().all();
  db.close();
  return keys;
}

const cardOf = (logos, session) => logos.call("show", {}, { session });

test("a removed session's state goes with it, whether or not Logos is running", async () => {
  const { app } = await system();
  let logos = await app.start();
  for (const id of ["up", "down", "stays"])
    await makeCalls(logos.session(id), ["keep", { card: id }]);
  await logos.session("up").remove();
  expect(await cardOf(logos, "up")).toBe("");
  await makeCalls(logos.session("up"), ["keep", { card: "new" }]);
  await logos.close();

  await app.json("rm", "down");
  logos = await app.start();
  const cards = ["up", "down", "stays"].map((id) => cardOf(logos, id));
  expect(await Promise.all(cards)).toEqual(["new", "", "stays"]);
  const forgotten = app.entries("wallet", "forgotten", "plugin");
  expect(forgotten.flatMap(({ sessions }) => sessions)).toEqual(["up", "down"]);
  expect(forgotten.flatMap(({ callers }) => callers)).toHaveLength(2);
  await app.expectVerified();
});

test("a call that ends after its session was removed leaves no result behind", async () => {
  const { world, app } = await system();
  const session = (await app.start()).session("s");
  const turn = failure(session.prompt(callsPrompt(["pay", { hold: true }])));
  const paying = await world.run(1);
  await session.remove({ force: true });
  expect((await turn).code).toBe("unknown_session");
  await expect.poll(() => app.entries("wallet", "forgotten", "plugin")).toHaveLength(1);
  paying.release();
  await expect.poll(() => app.entries("wallet", "forgotten", "plugin")).toHaveLength(2);
  expect(storedOutcomes(app)).toEqual([]);
});

test("a removal that was recorded and then interrupted is finished at the next start", async () => {
  const { app } = await system();
  await app.json("run", callsPrompt(["keep", { card: "old" }]), "--session", "s");
  const [{ id }] = app.entries("s", "stream");
  const sessions = [{ name: "s", ids: [id] }];
  await recordRemoval(new SqliteTranscript(app.home), { type: "removed", sessions });

  const logos = await app.start();
  await makeCalls(logos.session("s"));
  expect(app.entries("s", "prompt")).toHaveLength(1);
  expect(await cardOf(logos, "s")).toBe("");
});

test("the files of a removed session that are put back by hand are not deleted again", async () => {
  const { app } = await system();
  await app.json("run", "[]", "--session", "s");
  cpSync(app.path(".logos/sessions"), app.path("backup"), { recursive: true });
  await app.json("rm", "s");
  cpSync(app.path("backup"), app.path(".logos/sessions"), { recursive: true });
  await app.json("run", "[]", "--session", "s");
  expect(app.entries("s", "prompt")).toHaveLength(2);
});

test("a removed session's open call does not run again when its old mirror is imported", async () => {
  const { world, app } = await system();
  const logos = await app.start();
  const turn = makeCalls(logos.session("s"), ["pay", { hold: true }]);
  const paying = await world.run(1);
  copyFileSync(app.mirrorFile("s"), app.path("old.jsonl"));
  paying.release();
  await turn;
  await logos.session("s").remove();
  await expect.poll(() => app.entries("wallet", "forgotten", "plugin")).toHaveLength(1);
  await logos.restart("wallet");

  await app.json("import", "old.jsonl");
  await logos.session("s").resume();
  expect(app.entries("s", "tool.result")).toMatchObject([{ error: { code: "outcome_unknown" } }]);
  expect(world.runs).toHaveLength(1);
});

test("a call that was still withheld when its session was removed can be approved after an import", async () => {
  const { world, app } = await system({ approval: { pay: true } });
  const logos = await app.start();
  const session = logos.session("s");
  await failure(session.prompt(callsPrompt(["keep", { card: "1" }], ["pay", {}])));
  copyFileSync(app.mirrorFile("s"), app.path("s.jsonl"));
  await session.remove({ force: true });
  await expect.poll(() => app.entries("wallet", "forgotten", "plugin")).toHaveLength(1);
  await logos.restart("wallet");

  await app.json("import", "s.jsonl");
  await failure(session.resume());
  await session.approve();
  expect(world.runs).toHaveLength(1);
});

test.runIf(long)(
  "a plugin that is imported from another home follows the removals of this one",
  async () => {
    const [{ app: from }, { app }] = [await system(), await system()];
    const old = await from.start();
    for (const id of ["a", "b"]) {
      await makeCalls(old.session(id), ["keep", { card: id }]);
      await old.session(id).remove();
    }
    await makeCalls(old.session("s"), ["keep", { card: "old" }]);
    await old.close();
    await app.json("import", from.mirrorFile("s"));
    await app.json("import", from.mirrorFile("wallet", "plugin"));

    const logos = await app.start();
    expect(await cardOf(logos, "s")).toBe("old");
    await logos.session("s").remove();
    expect(await cardOf(logos, "s")).toBe("");
  },
);

test.runIf(long)(
  "a plugin releases the outcomes that dead callers left, and no others",
  async () => {
    const { world, app } = await system();
    const logos = await app.connect();
    // This session dies before it has recorded its result, so it will ask for that again.
    logos
      .session("unfinished")
      .prompt(callsPrompt(["pay", { hold: true }]))
      .catch(() => {});
    const paying = await world.run(1);
    await makeCalls(logos.session("finished"), ["keep", { card: "1" }]);
    process.kill(await app.harnessPid("unfinished"), "SIGSTOP");
    paying.release();
    await expect.poll(() => app.entries("wallet", "finished", "plugin")).toHaveLength(2);
    await app.killAll();
    await logos.close();
    const writer = await new SqliteTranscript(app.home).claim({ kind: "plugin", name: "wallet" });
    const [kept, needed] = app.entries("wallet", "finished", "plugin");
    // The release may have come before the kill, so the same outcome is stored again under a later id.
    const unreleased = kept.call.replace(/\d+$/, (seq) => Number(seq) + 1);
    const about = { type: "finished", tool: "pay", effect: "idempotent" };
    await writer.append(
      [
        { ...about, call: unreleased, session: "finished" },
        { ...about, call: "old:1", at: Date.now() - 2 * 3_600_000 },
        { ...about, call: "recent:1" },
      ],
      { attach: [unreleased, "old:1", "recent:1"].map((call) => [call, { result: 1 }]) },
    );
    await writer.close();

    // This command keeps the system up without resuming any session.
    app.spawn(["call", "pay", '{"hold":true}']);
    await expect
      .poll(() => storedOutcomes(app).toSorted())
      .toEqual([needed.call, "recent:1"].toSorted());
  },
);

test("a plugin keeps watermarks for its newest 10,000 callers", () => {
  const state = new PluginState("p");
  const header = { type: "stream", format: 1, id: "id", ...state.stream };
  const releases = Array.from({ length: 10_001 }, (_, i) => ({
    type: "released",
    caller: `c${i}`,
    upTo: 1,
  }));
  for (const [i, body] of [header, ...releases].entries())
    state.apply({ seq: i + 1, at: 0, epoch: 1, ...body });
  expect(state.snapshot().watermarks).toHaveLength(10_000);
  expect(["c0:1", "c1:1", "c10000:1"].map((call) => state.isReleased(call))).toEqual([
    false,
    true,
    true,
  ]);
});
