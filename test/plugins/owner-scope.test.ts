import { cpSync, existsSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { long } from "../support/long.ts";
import {
  callingModel,
  callsPrompt,
  expectFailure,
  failure,
  fixture,
  makeCalls,
  project,
} from "../support/project.ts";
import { tracesOf } from "../support/traces-of.ts";

const ann = "../zqann@example.com";
const bob = "__proto__";

const profile = (version = 1) => `import fs from "node:fs";
  export default { scope: "owner", version: ${version}, state: {},
    ${version > 1 ? "migrate: (state) => ({ ...state, migrated: true })," : ""}
    tools: {
      set: { effect: "state", run({ key, value }, ctx) { ctx.state[key] = value; } },
      get: { effect: "read", run: (_, ctx) => ctx.state },
      book: { effect: "reversible", anchor: () => null, run() {},
        undo: (_, ctx) => fs.appendFileSync("undone", "undo " + ctx.owner + "\\n") },
      pay: { run() {}, compensate: (_, __, ctx) => fs.appendFileSync("undone", "refund " + ctx.owner + "\\n") },
    } };`;

const timed = `import { createMachine } from "xstate";
  export default { scope: "owner",
    machine: createMachine({ initial: "idle", states: {
      idle: { on: { go: "waiting" } }, waiting: { after: { 300: "rung" } }, rung: {} } }),
    tools: {
      go: { effect: "state", run: (_, ctx) => ctx.machine.send({ type: "go" }) },
      phase: { effect: "read", run: (_, ctx) => ctx.machine.value },
    } };`;

const set = (key, value) => ["set", { key, value }];

test("each owner has one state, which their sessions share and which outlasts them", async () => {
  const app = project(
    { model: callingModel, plugins: { profile: "profile.mjs", timed: "timed.mjs" } },
    { "profile.mjs": profile(), "timed.mjs": timed },
  );
  const logos = await app.start();
  const stateOf = (owner) => logos.call("get", {}, { owner });
  const open = (id, owner) => logos.createSession({ id, owner });
  const [first, second] = [await open("first", ann), await open("second", ann)];
  await makeCalls(first, set("tea", "green"), ["book", {}], ["pay", {}]);
  const fork = await first.fork({ as: "fork" });
  await makeCalls(fork, set("city", "Oslo"));
  await makeCalls(second, set("tea", "black"));
  await makeCalls(await open("bobs", bob), set("tea", "none"));
  await makeCalls(logos.session("nobodys"), set("tea", "any"));
  await logos.call("go", {}, { owner: ann });
  await app.killAll();
  await expect.poll(() => logos.call("phase", {}, { owner: ann })).toBe("rung");
  expect(await logos.call("phase", {}, { owner: bob })).toBe("idle");
  expect(await Promise.all([ann, bob, undefined, "new"].map(stateOf))).toEqual([
    { tea: "black", city: "Oslo" },
    { tea: "none" },
    { tea: "any" },
    {},
  ]);

  expect((await failure(first.undo())).message).toMatch(/"second" has since written state.tea/);
  await second.undo();
  await first.undo();
  expect(app.read("undone")).toBe(`refund ${ann}\nundo ${ann}\n`);
  expect(await stateOf(ann)).toEqual({ city: "Oslo" });

  // The erased session's write stays, and so does its conflict with the one that it overwrote.
  await makeCalls(second, set("city", "Rome"));
  expect((await second.erase()).unreached[0]).toMatchObject({
    kind: "owner-state",
    name: "profile",
  });
  expect((await failure(fork.undo())).message).toMatch(/erased has since written state.city/);

  for (const session of [first, fork]) await session.remove();
  app.write("profile.mjs", profile(2));
  await logos.swap("profile");
  expect(await stateOf(ann)).toEqual({ city: "Rome", migrated: true });

  // Only the states are left, and the records of the removals.
  expect((await logos.erase({ owner: ann })).erased.sort()).toEqual(["first", "fork"]);
  expect(tracesOf(app.home, "zqann", "Rome", "Oslo", "green")).toEqual([]);
  expect([await stateOf(ann), await stateOf(bob)]).toEqual([{}, { tea: "none", migrated: true }]);
  expect(await logos.call("phase", {}, { owner: ann })).toBe("idle");
  await app.expectVerified();
});

/** A chart that hands each prompt to a sub-agent. */
const delegating = `import { agentLoop, defineAgent, steps } from "logos-harness";
  import { setup } from "xstate";
  const machine = setup({ actors: { agent: steps.agent } }).createMachine({
    initial: "idle",
    states: {
      idle: { on: { prompt: "asking" } },
      asking: { invoke: { src: "agent", input: ({ event }) => ({ agent: "helper", prompt: event.text }), onDone: "idle" } },
    },
  });
  export default defineAgent({ machine, agents: { helper: defineAgent({ machine: agentLoop }) } });`;

/** Returns a running system in which `ann` has left something in every place. All of it has "zq". */
async function annAndBob() {
  const plugins = {
    memory: { builtin: "memory" },
    private: fixture("private.ts"),
    profile: "profile.mjs",
  };
  const app = project(
    { model: callingModel, agent: "agent.ts", plugins },
    { "agent.ts": delegating, "profile.mjs": profile() },
  );
  const logos = await app.start();
  const say = async (id, owner, text) => {
    const session = await logos.createSession({ id, owner, metadata: { text } });
    const calls = [["remember", { text }], ["keep", { text }], set("said", text)];
    await session.prompt(callsPrompt(calls));
    return session;
  };
  await (await say("reused", ann, "zqremoved")).remove();
  await say("reused", bob, "public");
  const session = await say("zqchat", ann, "zqsaid");
  await session.fork({ as: "zqfork" });
  const [{ id: subAgent }] = (await logos.sessions({ parent: "zqchat" })).sessions;
  await logos.session(subAgent).fork({ as: "zqcopy" });
  await logos.call("write", { file: "zqdirect", text: "" }, { owner: ann });
  await logos.call("swell", { text: "zqlarge" }, { owner: ann });
  await logos.unmount("profile");
  const [scope] = /@[0-9a-f]{32}/.exec(app.read(".logos/plugins/memory.jsonl"));
  const texts = [
    "zqann",
    "zqremoved",
    "zqsaid",
    "zqchat",
    "zqfork",
    "zqcopy",
    "zqdirect",
    "zqlarge",
    scope,
  ];
  for (const text of texts) expect(tracesOf(app.home, text), text).not.toEqual([]);
  return { app, logos, texts };
}

async function expectBobIsWhole(app) {
  const { memories } = await app.json("call", "recall", "--owner", bob);
  expect(memories).toMatchObject([{ text: "public" }]);
  expect(await app.json("undo", "reused", "--dry-run")).toMatchObject({ undone: { length: 2 } });
  await app.expectVerified();
}

test("an erase of an owner leaves no byte of them on a running system, and stops their calls", async () => {
  const { app, logos, texts } = await annAndBob();
  app.write(
    "slow.mjs",
    `import fs from "node:fs";
      export default { scope: "owner", tools: { wait: { effect: "state", async run(args, ctx) {
        ctx.state.args = args; fs.writeFileSync("waiting", "");
        await new Promise((resolve) => ctx.signal.addEventListener("abort", resolve)); } } } };`,
  );
  await logos.mount("slow", app.path("slow.mjs"));
  const waiting = failure(logos.call("wait", { text: "zqsaid" }, { owner: ann }));
  await expect.poll(() => existsSync(app.path("waiting"))).toBe(true);

  const { erased, unreached } = await logos.erase({ owner: ann });
  expect(tracesOf(app.home, ...texts)).toEqual([]);
  expect((await waiting).message).toMatch(/cancelled/);
  expect(erased).toHaveLength(6);
  expect(unreached.map(({ kind }) => kind)).toEqual(["backups", "traces", "outside"]);
  expect((await failure(logos.erase({ owner: ann }))).code).toBe("unknown_session");
  expect((await failure(logos.erase({}))).message).toMatch(/An owner is a text/);
  await expectBobIsWhole(app);
  await logos.close();
  expect(tracesOf(app.home, ...texts)).toEqual([]);
});

test.runIf(long)(
  "with Logos down, an erase of an owner is finished wherever it was killed",
  async () => {
    const { app, logos, texts } = await annAndBob();
    await logos.close();
    expectFailure(await app.logos("erase"), 2, /either the ids of sessions, or --owner/);
    expectFailure(await app.logos("erase", "--owner", "typo"), 1, /has left no trace/);
    rmSync(app.path(".logos/cache"));
    cpSync(app.home, app.path("before"), { recursive: true });
    const env = { NODE_OPTIONS: `--require ${JSON.stringify(fixture("die-at-change.cjs"))}` };
    let finished = 0;
    for (let change = 1; ; change += 5) {
      app.write("die-at", String(change));
      const { code, stdout } = await app.spawn(["erase", "--owner", ann], { env }).done;
      if (code !== null) {
        expect(stdout).toMatch(/^Erased the owner "\.\.\/zqann@example\.com", with 6 sessions/);
        break;
      }
      // A kill before the erasure's first commit leaves the owner whole.
      if ((await app.json("sessions", "--owner", ann)).length > 0) expect(finished).toBe(0);
      else {
        expect(tracesOf(app.home, ...texts), `killed at change ${change}`).toEqual([]);
        finished += 1;
      }
      await app.expectVerified();
      rmSync(app.home, { recursive: true });
      cpSync(app.path("before"), app.home, { recursive: true });
    }
    expect(finished).toBeGreaterThan(1);
    expect(tracesOf(app.home, ...texts)).toEqual([]);
    await expectBobIsWhole(app);
  },
  300_000,
);
