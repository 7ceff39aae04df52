import { join } from "node:path";
import { expect, test } from "vitest";
import { planRetries } from "../../supervision/workers/retry-plan.ts";
import { long } from "../support/long.ts";
import {
  callingModel,
  callsPrompt,
  failure,
  isRunning,
  kill,
  makeCalls,
  project,
  root,
  waitForExit,
} from "../support/project.ts";
import { startWorld } from "../support/world.ts";

async function system(config = {}) {
  const world = await startWorld();
  const app = project({ model: callingModel, plugins: { effects: world.plugin() }, ...config });
  const logos = await app.start();
  /** Starts a turn in each session, and resolves once they are all in an `outward` call. */
  const hold = async (ids) => {
    const before = world.runs.length;
    const turns = ids.map((id) => makeCalls(logos.session(id), ["send", { hold: true, id }]));
    await world.run(before + ids.length);
    return async () => {
      for (const run of world.runs.slice(before)) run.release();
      for (const turn of turns) expect((await turn).results).toEqual(["send done"]);
      expect(
        world.runs
          .slice(before)
          .map(({ id }) => id)
          .sort(),
      ).toEqual(ids.toSorted());
    };
  };
  const sessionRows = async () => (await app.processes()).filter(({ kind }) => kind === "harness");
  const shares = async () => {
    const pids = (await sessionRows()).map(({ pid }) => pid);
    return [...new Set(pids)].map((pid) => pids.filter((each) => each === pid).length).sort();
  };
  return { app, logos, hold, sessionRows, shares };
}

const named = (count) => Array.from({ length: count }, (_, nth) => `s${nth}`);

test("sessions share the workers, outlast the kill of one, and leave it running", async () => {
  const { app, hold, shares, sessionRows } = await system({ supervision: { workers: 2 } });
  const finish = await hold(named(80));
  const [fewer, more] = (await shares()).sort((a, b) => a - b);
  expect([fewer + more, more <= 2 * fewer + 1]).toEqual([80, true]);
  const inFirst = (await sessionRows()).filter(({ pid }) => pid === app.pidOf("worker:1")).length;
  const spared = app.pidOf("worker:2");
  await kill(app.pidOf("worker:1"));
  await finish();
  await expect.poll(shares).toEqual([]);
  expect(app.pidOf("worker:2")).toBe(spared);
  const resumed = named(80).flatMap((id) => app.entries(id, "resumed"));
  expect(resumed).toEqual(Array(inFirst).fill(expect.objectContaining({ shared: true })));
  await app.expectVerified();
});

test.for([
  [1, [1, 1, 1]],
  [2, [1, 2]],
])("with sessionsPerProcess at %i, more workers start", async ([sessionsPerProcess, expected]) => {
  const { hold, shares } = await system({ sessionsPerProcess, supervision: { workers: 1 } });
  const finish = await hold(named(3));
  expect(await shares()).toEqual(expected);
  await finish();
});

test.for(long ? ["crash", "spin"] : ["crash"])(
  "a chart's %s puts only its own session on hold",
  async (prompt) => {
    const { app, logos, hold, sessionRows } = await system({
      agent: join(root, "bench/soak/project/agent.ts"),
      // One death that counted would be enough to hold a neighbour.
      limits: { resumes: 0 },
      supervision: { workers: 1, hungMs: 1500 },
    });
    const ids = named(2);
    const finish = await hold(ids);
    expect(await failure(logos.session("bad").prompt(prompt))).toMatchObject({
      code: "session_held",
    });
    const neighbours = async () => (await sessionRows()).filter(({ id }) => id !== "session:bad");
    await expect.poll(neighbours).toMatchObject(Array(2).fill({ state: "active", restarts: 1 }));
    const pids = (await neighbours()).map(({ pid }) => pid);
    expect(new Set(pids).size).toBe(2);
    await finish();
    await waitForExit(...pids);

    const logOf = (id) => app.read(`.logos/logs/session%3A${id}.log`);
    expect(logOf("bad")).toMatch(prompt === "crash" ? "The chart crashed." : "without answering");
    const asked = (id) => `Asked: ${callsPrompt(["send", { hold: true, id }])}`;
    for (const id of ids)
      expect(logOf(id).match(/Asked: .*|The chart crashed/g)).toEqual([asked(id)]);
    await app.expectVerified();
  },
);

test("a dead worker's sessions are spread over at most eight, and a first outside kill spreads none", () => {
  const sessions = (count, sharedDeaths) => Array.from({ length: count }, () => ({ sharedDeaths }));
  const sizes = ({ pooled, groups }) => [pooled.length, groups.map(({ length }) => length)];
  expect(sizes(planRetries(sessions(3, 1), false))).toEqual([0, [1, 1, 1]]);
  expect(sizes(planRetries(sessions(18, 1), false))).toEqual([0, [3, 3, 2, 2, 2, 2, 2, 2]]);
  expect(sizes(planRetries([...sessions(500, 1), ...sessions(2, 2)], true))).toEqual([500, [1, 1]]);
});

test("a new supervisor adopts the workers with their sessions, and keeps the queue's limit", async () => {
  const { app, logos, hold, sessionRows } = await system({ limits: { runningSessions: 2 } });
  const finish = await hold(named(2));
  const waiting = makeCalls(logos.session("waiting"));
  await expect.poll(() => app.entries("waiting", "prompt.queued")).toHaveLength(1);
  const sorted = async () => (await sessionRows()).sort((a, b) => a.id.localeCompare(b.id));
  const before = await sorted();
  expect(before.map(({ state }) => state)).toEqual(["active", "active", "queued"]);
  await kill(app.pidOf("supervisor"));
  await expect.poll(sorted).toEqual(before);
  await finish();
  await waiting;
  for (const id of [...named(2), "waiting"]) expect(app.entries(id).at(-1).epoch).toBe(1);
});

test("a session, or its worker, is restarted in mid-call, and the call goes on", async () => {
  const { app, hold } = await system({ supervision: { workers: 1 } });
  const finish = await hold(named(2));
  const pid = app.pidOf("worker:1");
  expect(await app.json("restart", "session:s0")).toMatchObject({ state: "active" });
  expect(await app.row("session:s0")).toMatchObject({ pid, restarts: 1 });
  await expect.poll(() => app.entries("s0", "resumed")).toHaveLength(1);
  expect(app.entries("s1", "resumed")).toEqual([]);
  expect((await app.logos("restart", "worker:1")).code).toBe(0);
  await waitForExit(pid);
  await finish();
  await app.expectVerified();
});

test("an edit to a file that the agent imports reaches the next session, in a new worker", async () => {
  const agent = `import { defineAgent } from "logos-harness";
    import { emit, setup } from "xstate";
    import { text } from "./text.mjs";
    const on = { prompt: { actions: emit({ type: "reply", text }) } };
    export default defineAgent({ machine: setup({}).createMachine({ tags: "idle", on }) });`;
  const files = { "agent.mjs": agent, "text.mjs": 'export const text = "old";' };
  const app = project({ agent: "agent.mjs", supervision: { workers: 1 } }, files);
  const logos = await app.start();
  const reply = async (id) => (await logos.session(id).prompt("Go")).text;
  expect(await reply("a")).toBe("old");
  const pid = app.pidOf("worker:1");
  expect(await reply("b")).toBe("old");
  expect(app.pidOf("worker:2")).toBeUndefined();
  app.write("text.mjs", 'export const text = "new";');
  expect(await reply("c")).toBe("new");
  await waitForExit(pid);
});

test("a chart's own actor neither outlives an erase of its session, nor is told to abort", async () => {
  const agent = `import { appendFileSync } from "node:fs";
    import { defineAgent } from "logos-harness";
    import { fromPromise, setup } from "xstate";
    const work = fromPromise(({ signal }) => new Promise(() => {
      signal.addEventListener("abort", () => appendFileSync("runs", " aborted"));
      appendFileSync("runs", String(process.pid));
    }));
    const states = { ready: { on: { prompt: "busy" } }, busy: { invoke: { src: "work" } } };
    const machine = setup({ actors: { work } }).createMachine({ initial: "ready", states });
    export default defineAgent({ machine });`;
  const app = project({ agent: "agent.mjs" }, { "agent.mjs": agent, runs: "" });
  const session = (await app.start()).session("s");
  const turn = failure(session.prompt("Go"));
  await expect.poll(() => app.read("runs")).not.toBe("");
  await session.erase({ force: true });
  expect(app.read("runs")).toMatch(/^\d+$/);
  expect(isRunning(Number(app.read("runs")))).toBe(false);
  expect((await turn).code).toBe("unknown_session");
});

test("a cancel withdraws another client's event that waits for a slot", async () => {
  const { app, logos, hold } = await system({ limits: { runningSessions: 1 } });
  const finish = await hold(["busy"]);
  const sent = failure(logos.session("s").send({ type: "go" }));
  await expect.poll(() => app.entries("s", "stream")).toHaveLength(1);
  expect((await app.logos("cancel", "s")).stderr).toContain("was cancelled");
  expect((await sent).code).toBe("cancelled");
  await finish();
});
