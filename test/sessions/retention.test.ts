import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { ProcessIndex } from "../../runtime/inspector/history/process-index.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { EventState } from "../../store/system/event-state.ts";
import { applyRetention } from "../../supervision/forgetting/retention.ts";
import { withStoppedHome } from "../../supervision/forgetting/stopped-home.ts";
import { Home } from "../../supervision/local/home.ts";
import { startCollector } from "../support/collector.ts";
import {
  callingModel,
  callsPrompt,
  failure,
  fixture,
  makeCalls,
  project,
} from "../support/project.ts";
import { filesOf, tracesOf } from "../support/traces-of.ts";

const plugins = { private: fixture("private.ts") };
const keeping = (text) => ["keep", { text }];

/** A chart that hands each prompt to a sub-agent, and sets a timer at the event "remind". */
const delegating = `import { agentLoop, defineAgent, steps } from "logos-harness";
  import { setup } from "xstate";
  const machine = setup({ actors: { agent: steps.agent } }).createMachine({
    initial: "idle",
    states: {
      idle: { on: { prompt: "asking", remind: "reminding" } },
      reminding: { on: { prompt: "asking" }, after: { 3600000: "idle" } },
      asking: { invoke: { src: "agent", input: ({ event }) => ({ agent: "helper", prompt: event.text }), onDone: "idle" } },
    },
  });
  export default defineAgent({ machine, agents: { helper: defineAgent({ machine: agentLoop }) } });`;

function configure(app, more) {
  app.write("logos.json", JSON.stringify({ ...JSON.parse(app.read("logos.json")), ...more }));
}

const rootsIn = async (app) =>
  (await new SqliteTranscript(app.home).list("session")).filter((name) => !name.includes("."));

test("gc removes the idle sessions with their sub-agents, and spares every other", async () => {
  const config = { model: callingModel, agent: "agent.ts", plugins, approval: { write: true } };
  const app = project({ ...config, sessionsPerProcess: 16 }, { "agent.ts": delegating });
  const logos = await app.start();
  await logos.session("zqidle").prompt(callsPrompt(keeping("zqsecret")));
  await logos.session("timer").send({ type: "remind" });
  await failure(logos.session("asking").prompt(callsPrompt(["write", { file: "f", text: "" }])));
  await logos.close();
  await app.json("import", app.mirrorFile("asking"), "--as", "held");
  writeFileSync(join(app.home, "logs", "session%3Azqidle.log"), "It printed this.");
  writeFileSync(join(app.home, "spool", "left-behind"), "");

  const off = await app.logos("gc", "--dry-run");
  expect([off.code, off.stdout]).toEqual([0, ""]);
  expect(off.stderr).toMatch(/has no "retention"/);
  configure(app, { retention: { sessionsMs: 30 * 86_400_000 } });
  expect(await app.json("gc", "--dry-run")).toMatchObject({ removed: [], shortened: [] });

  configure(app, { retention: { sessionsMs: 1, eventsMs: 1 } });
  const lasting = () => [...filesOf(app.home)].filter(([path]) => !/-(shm|wal)$/.test(path));
  const before = lasting();
  const preview = await app.json("gc", "--dry-run");
  expect(
    lasting().every(([path, bytes], i) => path === before[i][0] && bytes.equals(before[i][1])),
  ).toBe(true);
  const report = await app.json("gc");
  expect(report.removed).toEqual([expect.stringMatching(/^zqidle\./), "zqidle"]);
  expect(preview.removed).toEqual(report.removed);
  for (const { shortened } of [preview, report])
    expect(shortened.map(({ name }) => name)).toEqual(["observer", "supervisor", "private"]);
  expect(await rootsIn(app)).toEqual(["asking", "held", "timer"]);
  expect(tracesOf(app.home, "It printed this.", "left-behind")).toEqual([]);
  await app.expectVerified();

  // Once its removal is no longer the last, the session's record goes too, and an erase still works.
  await app.json("rm", "timer", "--force");
  await app.json("gc");
  expect(app.entries("removals", undefined, "assembly")[0].type).toBe("segment");
  expect(app.read(".logos/assembly/removals.jsonl")).not.toContain("zqidle");
  await app.json("erase", "zqidle");
  expect(tracesOf(app.home, "zqidle", "zqsecret")).toEqual([]);
  await app.json("approve", "asking");
  await app.expectVerified();
});

test("a running system applies retention by itself, and fences no plugin", async () => {
  const collector = await startCollector();
  const counter = (tool) => `export default { state: { n: 0 }, tools: { ${tool}: { effect: "state",
    run: ({ text }, ctx) => { ctx.state.text = text; return ++ctx.state.n; } } } };`;
  const more = { sleepy: { path: "sleepy.mjs", idleMs: 100 }, gone: "gone.mjs" };
  const retention = { sessionsMs: 1000, eventsMs: 1000 };
  const app = project(
    { model: callingModel, plugins: { ...plugins, ...more }, approval: { write: true }, retention },
    { "sleepy.mjs": counter("nap"), "gone.mjs": counter("go"), ...collector.files() },
  );
  const logos = await app.start();
  const pids = ["private", "observer"].map((id) => app.pidOf(id));
  const transcript = new SqliteTranscript(app.home);
  const followed = new ProcessIndex(() => {});
  await followed.follow(transcript);
  // A pass that nobody asked for leaves a stream until there is enough to gain.
  for (let i = 0; i < 8; i += 1) {
    const text = String(i).repeat(20_000);
    for (const tool of ["keep", "nap", "go"]) await logos.call(tool, { text }, { session: "busy" });
  }
  await logos.unmount("gone");
  await makeCalls(logos.session("idle"), keeping("card"));
  await failure(makeCalls(logos.session("asking"), ["write", { file: "f", text: "" }]));

  await expect.poll(() => rootsIn(app)).toEqual(["asking"]);
  const firstOf = async (kind, name) => {
    for await (const [entry] of transcript.read({ kind, name })) return entry.type;
  };
  for (const name of ["private", "sleepy", "gone"])
    await expect.poll(() => firstOf("plugin", name)).toBe("segment");
  for (const name of ["observer", "supervisor"])
    await expect.poll(() => firstOf("event", name)).toBe("segment");
  const cursors = async () =>
    (await transcript.attachments({ kind: "event", name: "observer" }))
      .map(([key]) => key)
      .filter((key) => key.startsWith("traces:"));
  await expect.poll(cursors).toEqual(["traces:asking"]);

  expect(["private", "observer"].map((id) => app.pidOf(id))).toEqual(pids);
  expect(await logos.call("nap", { text: "" })).toBe(9);
  expect(await logos.call("show", {}, { session: "idle" })).toBe("");
  const { table } = await new EventState("observer").replay(transcript);
  expect(table.provider("keep")).toMatchObject({ id: "private", pid: pids[0] });
  // The visualizer starts afresh if it has fallen behind the stream's new beginning.
  const processes = (await followed.follow(transcript)) ? followed : new ProcessIndex(() => {});
  await processes.follow(transcript);
  expect(processes.now.get("private")).toMatchObject({ state: "active", pid: pids[0] });
  expect(processes.supervisor).toBe(app.pidOf("supervisor"));
  expect((await app.json("gc")).problems).toEqual([]);
  await logos.session("asking").approve();
  await logos.close();
  await app.expectVerified();
});

test("more idle sessions than one batch holds are all removed, around any that is damaged", async () => {
  const app = project({});
  const home = new Home(app.home);
  home.create();
  const transcript = new SqliteTranscript(app.home, "process");
  const store = (name, ...rest) => {
    const header = { type: "stream", format: 2, id: name, kind: "session", name };
    const entries = [header, ...rest].map((body, i) => ({ seq: i + 1, at: 1, epoch: 1, ...body }));
    return transcript.restore({ kind: "session", name }, entries);
  };
  await store("damaged", { type: "turn.end" });
  await Promise.all(Array.from({ length: 520 }, (_, i) => store(`s${i}`)));

  const report = await withStoppedHome(home, transcript, (system) =>
    applyRetention(system, { sessionsMs: 86_400_000 }, true),
  );
  expect([report.sessions, report.problems]).toEqual([520, []]);
  expect(await transcript.list("session")).toEqual(["damaged"]);
  expect(app.entries("removals", "removed", "assembly")).toHaveLength(2);
  expect(existsSync(join(app.home, "system.json"))).toBe(false);
  await transcript.close();
});

test("a rollback that never ends does not keep a pass waiting", async () => {
  const stuck = `import { existsSync, writeFileSync } from "node:fs";
    const hang = (file) => new Promise(() => writeFileSync(file, ""));
    export default { tools: { t: { effect: "reversible", anchor: () => null, run: () => hang("ran"),
      undo: () => existsSync("undoing") || hang("undoing") } } };`;
  const config = { plugins: { stuck: "stuck.mjs" }, retention: { undoMs: 1 } };
  const app = project(config, { "stuck.mjs": stuck });
  const logos = await app.start();
  void logos.call("t").catch(() => {});
  await expect.poll(() => existsSync(app.path("ran"))).toBe(true);
  process.kill(app.pidOf("stuck"), "SIGKILL");
  await expect.poll(() => existsSync(app.path("undoing"))).toBe(true);
  expect((await app.json("gc")).problems).toEqual([]);
  await app.killAll();
  await app.expectVerified();
});
