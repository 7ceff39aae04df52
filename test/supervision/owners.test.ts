import { expect, test } from "vitest";
import { chartProject, go, keptBy } from "../support/chart.ts";
import { long } from "../support/long.ts";
import { callingModel, callsPrompt, kill, project } from "../support/project.ts";
import { startWorld } from "../support/world.ts";

const sending = (id) => callsPrompt(["send", { hold: true, id }]);

async function projectWith(limits) {
  const world = await startWorld();
  const app = project({ model: callingModel, plugins: { effects: world.plugin() }, limits });
  /** Releases each run from `first` to `last` in turn, and returns the ids of all runs. */
  const releaseUpTo = async (first, last) => {
    for (let n = first; n <= last; n += 1) (await world.run(n)).release();
    return world.runs.map(({ id }) => id);
  };
  return { world, app, releaseUpTo };
}

/** Gives an owner a new session with these prompts recorded. */
async function submit(logos, owner, id, count = 1) {
  const session = await logos.createSession({ id, owner });
  for (let n = 1; n <= count; n += 1) await session.submit(sending(`${id}.${n}`));
  return session;
}

const statesOf = async (app) =>
  Object.fromEntries(
    (await app.processes()).flatMap(({ id, kind, state }) =>
      kind === "harness" ? [[id.replace("session:", ""), state]] : [],
    ),
  );

test("one owner's queued sessions and prompts delay another's prompt by one turn", async () => {
  const { world, app, releaseUpTo } = await projectWith({ runningSessions: 1 });
  const logos = await app.start();
  const busy = await submit(logos, "ann", "a", 2);
  const last = busy.prompt(sending("a.3"));
  await expect.poll(() => app.entries("a", "prompt.queued")).toHaveLength(2);
  await world.run(1);
  await submit(logos, "ann", "b");
  // A cancel skips the queue, and the prompt after it must not.
  const sly = await logos.createSession({ id: "c", owner: "ann" });
  await Promise.all([sly.cancel(), sly.submit(sending("c.1")).catch(() => {})]);
  await sly.cancel();
  await sly.submit(sending("c.2"));
  await submit(logos, "bob", "z");
  const order = await releaseUpTo(1, 6);
  expect(order).toEqual(["a.1", "z.1", "b.1", "c.2", "a.2", "a.3"]);
  expect(JSON.parse((await last).text).results).toEqual(["send done"]);
  await app.expectVerified();
});

test.runIf(long)("a cap holds across a kill of the supervisor, and of everything", async () => {
  const { world, app, releaseUpTo } = await projectWith({ ownerTurns: 1 });
  const logos = await app.connect();
  await submit(logos, "ann", "a");
  await world.run(1);
  for (const id of ["b", "c"]) await submit(logos, "ann", id);
  await submit(logos, "Ann", "z");
  await world.run(2);
  await kill(app.pidOf("supervisor"));
  await app.logos("up", "--detach");
  const expected = { a: "active", b: "queued", c: "queued", z: "active" };
  await expect.poll(() => statesOf(app)).toEqual(expected);
  world.runs[0].release();
  expect((await world.run(3)).id).toBe("b.1");
  await submit(logos, "ann", "d");

  await app.killAll();
  await app.logos("up", "--detach");
  // The interrupted turns end with an unknown outcome, and the two that never began go one at a time.
  const { id, release } = await world.run(4);
  const other = id === "c.1" ? "d" : "c";
  await expect.poll(() => statesOf(app)).toMatchObject({ [other]: "queued" });
  expect(world.runs).toHaveLength(4);
  release();
  expect((await releaseUpTo(5, 5)).at(-1)).toBe(`${other}.1`);
});

test("with a cap of one, sub-agents run one at a time, and a cancel reaches them", async () => {
  const { world, app } = await chartProject({ limits: { ownerTurns: 1 } });
  const session = await (await app.start()).createSession({ id: "s", owner: "ann" });
  const inner = go("delegating", { prompt: callsPrompt(["send"]) });
  await session.prompt(go("delegating", { prompt: inner, agent: "same" }));
  expect([world.runs.length, (await keptBy(session)).length]).toEqual([1, 1]);

  const turn = session.prompt(go("fanning", { prompt: sending("fan") })).catch((error) => error);
  await world.run(2);
  const sorted = async () => Object.values(await statesOf(app)).sort();
  await expect.poll(sorted).toEqual(["active", "queued", "queued", "queued"]);
  expect([await session.cancel(), (await turn).code]).toEqual([true, "cancelled"]);
  for (const run of world.runs) run.release();
  await app.expectVerified();
});

test.runIf(long)("an owner with 1,000 queued sessions delays another by one turn", async () => {
  const { world, app, releaseUpTo } = await projectWith({ runningSessions: 2 });
  const logos = await app.start();
  for (let n = 0; n < 1002; n += 1) await submit(logos, "ann", `a${n}`);
  await submit(logos, "bob", "z");
  await world.run(2);
  await releaseUpTo(1, 1);
  expect((await world.run(3)).id).toBe("z.1");
});
