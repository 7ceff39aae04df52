import { expect, test } from "vitest";
import { chartProject } from "../support/chart.ts";
import { long } from "../support/long.ts";
import { failure, kill } from "../support/project.ts";

const agent = (
  states,
  more = "",
  context = "{}",
) => `import { defineAgent, steps } from "logos-harness";
  import { setup } from "xstate";
  const send = (onDone) => ({ src: "tool", input: { name: "send", args: { hold: true } }, onDone });
  export default defineAgent({ ${more} machine: setup({ actors: steps }).createMachine({
    id: "m", context: ${context}, initial: "ready", states: { ${states} } }) });`;

const ready = (target) => `ready: { tags: "idle", on: { prompt: "${target}" } }`;

async function changing(first) {
  const { world, app } = await chartProject({ agent: "agent.js" }, { "agent.js": first });
  const session = (await app.start()).session("s");
  /**
   * Edits the agent and ends the harness, because a session reads that file only when its process
   * starts.
   */
  const edit = async (text) => {
    app.write("agent.js", text);
    // A harness that is at work would not exit by itself.
    if ((await app.json("sessions"))[0].state === "unfinished") await app.killHarness("s");
    else await app.waitForHarnessExit("s");
  };
  return { world, app, session, edit };
}

test("a state that is renamed under a running call holds the session until it is migrated", async () => {
  const { world, app, session, edit } = await changing(
    agent(`${ready("paying")}, paying: { invoke: send("ready") }`),
  );
  const turn = failure(session.prompt("Pay"));
  const paying = await world.run(1);
  const renamed = `${ready("sending")}, sending: { invoke: send("thanked") }, thanked: { tags: "idle" }`;
  await edit(agent(renamed));
  expect(await turn).toMatchObject({
    code: "chart_changed",
    message: expect.stringMatching(/no longer has the state "paying".*`version: 2` and `migrate/),
  });
  expect(await app.json("sessions")).toMatchObject([{ state: "held", value: "paying" }]);

  const migrate = `version: 2, migrate: ({ value, context }) =>
    ({ value: value === "paying" ? "sending" : value, context: { ...context, moved: true } }),`;
  await edit(agent(renamed, migrate, "{ added: 1 }"));
  paying.release();
  await session.resume();
  const context = { added: 1, moved: true };
  expect(await session.snapshot()).toMatchObject({ value: "thanked", context });
  expect(world.runs).toHaveLength(1);
  await app.expectVerified();
});

test("an edited delay counts from when the state was entered", async () => {
  const waiting = (ms) =>
    `${ready("waiting")}, waiting: { tags: "idle", after: { ${ms}: "ready" }, on: { poke: {} } }`;
  const { session, edit } = await changing(agent(waiting(9_000_000)));
  await session.prompt("Wait");
  const { wakesAt } = await session.snapshot();
  await edit(agent(waiting(5_000_000)));
  expect((await session.send({ type: "poke" })).wakesAt).toBe(wakesAt - 4_000_000);
  await edit(agent(waiting(1)));
  await session.resume();
  expect(await session.snapshot()).toMatchObject({ value: "ready" });
});

test("an actor that a state has gained is not started unasked, and `cancel` begins afresh", async () => {
  const states = (invoke) => `${ready("waiting")}, waiting: { on: { poke: "ready" }, ${invoke} }`;
  const { world, app, session, edit } = await changing(agent(states("")));
  await session.send({ type: "prompt", text: "Wait" });
  await edit(agent(states('invoke: send("ready")')));
  const { message } = await failure(session.send({ type: "poke" }));
  expect(message).toMatch(/State "waiting" now invokes "tool".*logos cancel s/);
  expect(await session.cancel()).toBe(true);
  const turn = session.prompt("Again");
  (await world.run(1)).release();
  await turn;
  expect(world.runs).toHaveLength(1);
  await app.expectVerified();
});

test("an invoke that is put in front of another is the one that a migration starts", async () => {
  const call = (name) => `{ src: "tool", input: { name: "${name}" } }`;
  const states = (...names) =>
    `${ready("resting")}, resting: { tags: "idle", invoke: [${names.map(call)}], on: { poke: {} } }`;
  const { world, session, edit } = await changing(agent(states("send")));
  await session.prompt("Pay");
  await edit(agent(states("put", "send"), "version: 2, migrate: (same) => same,"));
  await session.send({ type: "poke" });
  expect(world.runs.map(({ tool }) => tool)).toEqual(["send", "put"]);
});

test.runIf(long)(
  "work that an edit begins keeps the context if cancelled, and outlasts a file that is broken",
  async () => {
    const made = (states) => agent(states, "", "() => ({ drawn: Math.random() })");
    const { world, app, session, edit } = await changing(made("ready: { on: { prompt: {} } }"));
    await session.prompt("Go");
    const { context } = await session.snapshot();
    const timed = made(
      'ready: { on: { prompt: {} }, after: { 1: "paying" } }, paying: { invoke: send("ready") }',
    );
    await edit(timed);
    const resuming = app.spawn(["resume", "s"]);
    await world.run(1);
    await kill(resuming.child.pid);
    app.write("agent.js", "export default {");
    await app.killHarness("s");
    await expect
      .poll(
        () =>
          app.entries("supervisor", "gone", "event").filter(({ id }) => id === "session:s").length,
      )
      .toBeGreaterThan(1);
    app.write("agent.js", timed);
    await expect.poll(() => app.entries("s", "resumed")).toHaveLength(1);
    await session.cancel();
    expect(await session.snapshot()).toMatchObject({ value: "ready", context });
  },
);

test.runIf(long)(
  "`logos sessions` shows which sessions an edit would stop, and changes none",
  async () => {
    const states = (name) => `${ready(name)}, ${name}: { tags: "idle", on: { back: "ready" } }`;
    const { app, session, edit } = await changing(agent(states("baking")));
    await session.prompt("Go");
    await app.json("run", "Go", "--session", "fits");
    await app.json("send", "fits", "back");
    const { seq } = await session.snapshot();
    await edit(`console.log("Loading"); setInterval(() => {}, 1000); ${agent(states("soaking"))}`);
    const { stdout, stderr } = await app.logos("sessions");
    expect(stdout).toMatch(/^ID .*\ns +idle, would stop +baking .*\nfits +idle +ready /);
    expect(stderr).toMatch(/would stop 1 session\. The chart no longer has the state "baking"/);
    const reasons = async () => (await app.json("sessions")).map(({ wouldStop }) => wouldStop);
    expect(await reasons()).toEqual([expect.stringContaining("`version: 2`"), undefined]);

    const migrate =
      'version: 2, migrate: (s) => ({ ...s, value: s.value.replace("bak", "soak") }),';
    await edit(agent(states("soaking"), migrate));
    expect(await reasons()).toEqual([undefined, undefined]);
    await edit("export default {");
    expect(await app.logos("sessions")).toMatchObject({
      code: 0,
      stderr: expect.stringContaining("Sessions were not checked against the agent"),
    });
    expect((await session.snapshot()).seq).toBe(seq);
  },
);
