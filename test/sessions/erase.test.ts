import { cpSync, existsSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { startCollector } from "../support/collector.ts";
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

// Every marker has this word, which the full-text index would also keep as it is.
const secret = "zqsecret";
const doomed = "zqdoomed";

/** A chart that hands each prompt to a sub-agent. */
const delegating = `import { agentLoop, defineAgent, steps } from "logos-harness";
  import { setup } from "xstate";
  const { agent } = steps;
  const machine = setup({ actors: { agent } }).createMachine({
    initial: "idle",
    states: {
      idle: { on: { prompt: "asking" } },
      asking: { invoke: { src: "agent", input: ({ event }) => ({ agent: "helper", prompt: event.text }), onDone: "idle" } },
    },
  });
  export default defineAgent({ machine, agents: { helper: defineAgent({ machine: agentLoop }) } });`;

/** Returns the text of a plugin whose one tool changes the shared state. */
const sharing = (tool) => `export default { state: { n: 0 }, tools: { ${tool}: { effect: "state",
  run({ text }, ctx) { ctx.state.n += 1; return text; } } } };`;

const privateCalls = [
  ["keep", { text: `${secret}state` }],
  ["swell", { text: `${secret}large` }],
  ["write", { file: `${secret}key`, text: `${secret}first` }],
  ["write", { file: `${secret}key`, text: `${secret}second` }],
];
const otherCalls = [
  ["keep", { text: "public" }],
  ["write", { file: "public", text: "public" }],
];

const uniqueIdsIn = (app) =>
  readdirSync(join(app.home, "sessions"))
    .flatMap((file) => new RegExp(`^(${doomed}.*)\\.jsonl$`).exec(file)?.[1] ?? [])
    .map((name) => app.entries(name, "stream")[0].id);

test("an erase on a running system leaves no byte of a session or its sub-agent", async () => {
  const collector = await startCollector();
  const fragile = `export default { tools: { crash: { run({ text }) {
    console.log(text); process.exit(1); } } } };`;
  const plugins = {
    private: fixture("private.ts"),
    fragile: { path: "fragile.mjs", maxRestarts: 0 },
    sleepy: { path: "sleepy.mjs", idleMs: 200 },
    gone: "gone.mjs",
  };
  const files = { "fragile.mjs": fragile, "sleepy.mjs": sharing("nap"), "gone.mjs": sharing("go") };
  const app = project(
    { model: callingModel, agent: "agent.ts", plugins },
    { ...files, "agent.ts": delegating, ...collector.files() },
  );
  const logos = await app.start();
  const more = ["nap", "go", "crash"].map((tool) => [tool, { text: `${secret}${tool}` }]);
  await logos.session("other").prompt(callsPrompt(...otherCalls));
  await logos.session(doomed).prompt(callsPrompt(...privateCalls, ...more));
  await logos.call("keep", { text: `${secret}direct` }, { session: doomed });
  logos.publish("news", { about: doomed, text: `${secret}broadcast` });
  await logos.unmount("gone");
  writeFileSync(`${app.mirrorFile("private", "plugin")}.1.old`, `${secret}old`);
  writeFileSync(
    join(app.home, "notices"),
    `The session "${doomed}" was mended.\nAnother was too.\n`,
  );
  await expect.poll(async () => (await app.row("sleepy")).state).toBe("dormant");
  await expect.poll(() => tracesOf(app.home, `traces:${doomed}`)).not.toEqual([]);
  const texts = [doomed, secret, ...uniqueIdsIn(app)];
  const folders = new Set(tracesOf(app.home, secret).map((line) => line.split(/[/:]/)[0]));
  expect([...folders].sort()).toEqual(
    ["blobs", "events", "logs", "plugins", "sessions", "spool", "system.json"].sort(),
  );
  const pid = app.pidOf("private");

  const report = await logos.session(doomed).erase();
  expect(tracesOf(app.home, ...texts)).toEqual([]);
  expect(report.erased).toEqual([doomed, expect.stringMatching(/^zqdoomed\./)]);
  expect(report.unreached.map(({ kind, name }) => name ?? kind)).toEqual([
    "gone",
    "sleepy",
    "backups",
    "traces",
    "outside",
  ]);
  expect([app.pidOf("private"), app.pidOf("sleepy")]).toEqual([pid, undefined]);
  expect(app.read(".logos/notices")).toBe("Another was too.\n");
  expect(tracesOf(app.home, "traces:other")).not.toEqual([]);

  expect((await logos.session("other").undo()).undone).toHaveLength(2);
  expect(existsSync(app.path("public"))).toBe(false);
  expect((await failure(logos.session(doomed).erase())).code).toBe("unknown_session");
  await logos.close();
  expect(tracesOf(app.home, ...texts)).toEqual([]);
  await app.expectVerified();
});

/** Returns a running system in which "other" and the doomed session have each had a turn. */
async function twoSessions(plugin = fixture("private.ts"), files = {}) {
  const app = project({ model: callingModel, plugins: { private: plugin } }, files);
  const logos = await app.start();
  await makeCalls(logos.session("other"), ...otherCalls);
  await makeCalls(logos.session(doomed), ...privateCalls);
  return { app, logos, texts: [doomed, secret, ...uniqueIdsIn(app)] };
}

test("with Logos down, an erase reaches a removed session, and names its forks", async () => {
  const { app, logos, texts } = await twoSessions();
  await (await logos.session(doomed).fork({ as: "copy" })).fork({ as: "second" });
  await logos.session(doomed).remove();
  await makeCalls(logos.session(doomed), ["keep", { text: `${secret}again` }]);
  texts.push(...uniqueIdsIn(app));
  await logos.call("keep", { text: `${secret}direct` }, { session: "zqnamed" });
  await logos.close();

  expectFailure(await app.logos("erase", "typo"), 1, /no session "typo", and no trace/);
  const { stdout } = await app.logos("erase", doomed);
  expect(stdout).toMatch(/fork "copy" has a copy.*\n.*fork "second" has a copy.*\n.*Backups/);
  expect((await app.json("erase", "copy", "second", "zqnamed")).erased).toHaveLength(3);
  expect(tracesOf(app.home, ...texts, "zqnamed")).toEqual([]);
  expect((await app.json("undo", "other")).undone).toHaveLength(2);
  await app.expectVerified();
});

test("an erase of a session with a running call needs --force, and has that call rolled back", async () => {
  const plugins = { private: fixture("private.ts"), shared: "shared.mjs" };
  const app = project({ model: callingModel, plugins }, { "shared.mjs": sharing("count") });
  const logos = await app.connect();
  const session = logos.session(doomed);
  await makeCalls(session, ["count", { text: secret }]);
  const turn = failure(makeCalls(session, ["write", { file: "stuck", text: secret, hang: true }]));
  await expect.poll(() => existsSync(app.path("stuck"))).toBe(true);
  expect((await failure(session.erase())).message).toMatch(/was not removed: it has work/);
  const texts = [doomed, secret, ...uniqueIdsIn(app)];
  await app.killAll();
  await turn;

  const { unreached } = await app.json("erase", doomed, "--force");
  expect(unreached[0]).toMatchObject({ kind: "shared-state", name: "shared" });
  expect(existsSync(app.path("stuck"))).toBe(false);
  expect(tracesOf(app.home, ...texts)).toEqual([]);
  await app.expectVerified();
});

test("an undo of an erased session that was imported again lists the calls that it cannot take back", async () => {
  const app = project({ model: callingModel, plugins: { private: fixture("private.ts") } });
  const logos = await app.start();
  await makeCalls(logos.session("s"), ["write", { file: "f", text: "" }], ["show", {}]);
  await logos.close();
  cpSync(app.mirrorFile("s"), app.path("s.jsonl"));
  await app.json("erase", "s");
  await app.json("import", app.path("s.jsonl"));
  expect(await app.json("undo", "s")).toMatchObject({
    undone: [],
    left: [{ tool: "write", reason: expect.stringContaining("erased") }],
  });
  expect(existsSync(app.path("f"))).toBe(true);
});

describe("a killed erase", () => {
  const dying = fixture("die-at-change.cjs");

  test("is finished by the next command, wherever it was killed", async () => {
    const { app, logos, texts } = await twoSessions();
    await logos.close();
    rmSync(join(app.home, "cache"));
    cpSync(app.home, app.path("before"), { recursive: true });
    const env = { NODE_OPTIONS: `--require ${JSON.stringify(dying)}` };
    let finished = 0;
    for (let change = 1; ; change += long ? 1 : 15) {
      app.write("die-at", String(change));
      const { code, stderr } = await app.spawn(["erase", doomed], { env }).done;
      if (code !== null) {
        expect(code, stderr).toBe(0);
        break;
      }
      const listed = (await app.json("sessions")).map(({ id }) => id);
      // A kill before the erasure's first commit leaves the session whole.
      if (listed.includes(doomed)) expect(finished).toBe(0);
      else {
        expect(tracesOf(app.home, ...texts), `killed at change ${change}`).toEqual([]);
        finished += 1;
      }
      await app.expectVerified();
      rmSync(app.home, { recursive: true });
      cpSync(app.path("before"), app.home, { recursive: true });
    }
    expect(finished).toBeGreaterThan(1);
  }, 300_000);

  test("goes on at once if a plugin is killed, and at the next start if all is", async () => {
    const plugin = `import ${JSON.stringify(dying)};
      export { default } from ${JSON.stringify(fixture("private.ts"))};`;
    const { app, logos, texts } = await twoSessions("dying.ts", { "dying.ts": plugin });
    await makeCalls(logos.session("zqsecond"), ["keep", { text: "zqsecond" }]);
    const pid = app.pidOf("private");
    app.write("die-at", "3");
    await logos.session(doomed).erase();
    expect(app.pidOf("private")).not.toBe(pid);
    expect(tracesOf(app.home, ...texts)).toEqual([]);

    // The frozen plugin keeps the erasure from getting past its first step.
    process.kill(app.pidOf("private"), "SIGSTOP");
    const erasing = app.spawn(["erase", "zqsecond"]);
    await expect.poll(() => existsSync(app.mirrorFile("zqsecond"))).toBe(false);
    erasing.child.kill("SIGKILL");
    await app.killAll();
    // The program's handle starts the next supervisor, and a join waits for the erasure.
    await (await app.start()).close();
    expect(tracesOf(app.home, "zqsecond")).toEqual([]);
    await app.expectVerified();
  });
});
