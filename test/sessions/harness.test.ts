import { expect, test } from "vitest";
import { calling, expectFailure, fixture, project, scripted } from "../support/project.ts";
import { sharedSystem } from "../support/shared-system.ts";
import { startWorld } from "../support/world.ts";

const model = { provider: "scripted", script: fixture("parrot.js") };
const pluginsIn = (world) => ({ effects: world.plugin(), awkward: fixture("awkward.mjs") });

/** Adds `shown`, which has the model make some calls and returns the results that it was shown. */
function withShown(system) {
  const session = system.logos.session("s");
  const shown = async (...calls) => {
    const prompt = JSON.stringify(calls.map(([name, args]) => ({ name, args })));
    return JSON.parse((await session.prompt(prompt)).text);
  };
  return { ...system, shown };
}

const sharedAgent = sharedSystem((world) => ({ model, plugins: pluginsIn(world) }));
const shared = async () => withShown(await sharedAgent());

async function agent(limits = {}) {
  const world = await startWorld();
  const app = project({ model, plugins: pluginsIn(world), limits });
  return withShown({ world, app, logos: await app.start() });
}

test("calls run side by side, and their results are shown in the order asked", async () => {
  const { world, app, shown } = await shared();
  const turn = shown(["send", { hold: true }], ["look", { hold: true }]);
  await world.run(2);
  world.runs.find(({ tool }) => tool === "look").release();
  await expect.poll(() => app.entries("s", "tool.result")).toHaveLength(1);
  await app.kill("session:s");
  world.runs.find(({ tool }) => tool === "send").release();
  expect((await turn).map(({ text }) => text)).toEqual(["send done", "look done"]);
  expect(world.runs).toHaveLength(2);
  await app.expectVerified();
});

test("every way that a tool can fail goes to the model as that call's result", async () => {
  const { app, shown } = await shared();
  const results = await shown(
    ["throws"],
    ["double", { n: "two" }],
    ["give", { kind: "bigint" }],
    ["nowhere"],
    ["long", { chars: 20_000_000 }],
    ["double", { n: 2 }],
  );
  expect(results).toMatchObject([
    { failed: true, text: expect.stringContaining("the printer is on fire") },
    { failed: true, text: expect.stringMatching(/n: .*expected number/) },
    { failed: true, text: expect.stringContaining("not JSON: found a bigint at n") },
    { failed: true, text: expect.stringContaining('no tool named "nowhere"') },
    { failed: true, text: expect.stringContaining("over the limit of 16 MiB") },
    { failed: false, text: "4" },
  ]);
  expect(await shown(["quit"])).toMatchObject([
    { failed: true, text: expect.stringMatching(/outcome_unknown.*Check before you try it again/) },
  ]);
  await app.expectVerified();
});

test("a long result is pruned for the model, and stays whole in the transcript", async () => {
  const { app, shown } = await agent({ resultChars: 200 });
  const [{ text }] = await shown(["long", { chars: 5000 }]);
  expect(text).toMatch(/^startx+\n\[4808 characters left out\]\nx+end$/);
  expect(app.entries("s", "tool.result")[0].result).toHaveLength(5008);
  await app.expectVerified();
});

test("a call that runs out of time gets one result, and its late answer is a note", async () => {
  const { world, app, shown } = await agent({ callTimeoutMs: 1000 });
  const results = await shown(["send", { hold: true }], ["look", { hold: true }]);
  expect(results[0].text).toMatch(/^Error \(outcome_unknown\)/);
  expect(results[1].text).toMatch(/^Error \(timeout\)/);
  await world.run(2);
  for (const run of world.runs) run.release();
  await expect.poll(() => app.entries("s", "note")).toMatchObject([{ result: "send done" }]);
  await app.expectVerified();
});

test("no model call is spent while a provider is away, and its tools stay listed", async () => {
  const { world, app, shown } = await agent();
  const turn = shown(["bump", { hold: true }]);
  await world.run(1);
  await app.kill("effects");
  (await world.run(2)).release();
  expect(await turn).toEqual([{ name: "bump", text: "1", failed: false }]);
  await app.kill("awkward");
  await shown(["look"]);
  expect(app.entries("s", "model.request")).toHaveLength(4);
  expect(app.entries("s", "context")).toHaveLength(1);
});

test("prompts sent at once by two processes become whole turns of one history", async () => {
  const { world, app, shown } = await shared();
  const first = shown(["send", { hold: true }]);
  const sending = await world.run(1);
  const second = app.spawn(["run", '[{"name": "look"}]', "--session", "s"]);
  const third = shown(["put"]);
  sending.release();
  expect(await first).toMatchObject([{ text: "send done" }]);
  expect(JSON.parse((await second.done).stdout)).toMatchObject([{ text: "look done" }]);
  expect(await third).toMatchObject([{ text: "put done" }]);
  expect(app.entries("s", "turn.end")).toHaveLength(3);
  await app.expectVerified();
});

test("an idle session has no harness, and goes on where it was", async () => {
  const { world, app, shown } = await agent();
  const turn = shown(["bump", { hold: true }]);
  const bumping = await world.run(1);
  expect(await app.row("session:s")).toMatchObject({ kind: "harness", state: "active" });
  bumping.release();
  await turn;
  await app.waitForHarnessExit("s");
  expect(await shown(["bump"])).toMatchObject([{ text: "2" }]);
  expect(app.entries("s", "resumed")).toEqual([]);
});

test.for(["Ctrl-C", "logos cancel"])("%s ends a turn with every call answered", async (how) => {
  const { world, app, shown } = await shared();
  const turn = app.spawn(["run", '[{"name": "send", "args": {"hold": true}}]', "--session", "s"]);
  const sending = await world.run(1);
  if (how === "Ctrl-C") turn.child.kill("SIGINT");
  else expect((await app.logos("cancel", "s")).code).toBe(0);
  expectFailure(await turn.done, 1, /The turn was cancelled/);
  expect(app.entries("s", "tool.result")).toMatchObject([{ error: { code: "outcome_unknown" } }]);
  sending.release();
  expect(await shown(["look"])).toMatchObject([{ text: "look done" }]);
  await app.expectVerified();
});

test("an answer that comes after Ctrl-C is noted before the system stops", async () => {
  const world = await startWorld();
  const model = scripted(calling("send", { hold: true }));
  const app = project({ model, plugins: { effects: world.plugin() } });
  const turn = app.spawn(["run", "Send", "--session", "s"]);
  const sending = await world.run(1);
  turn.child.kill("SIGINT");
  await turn.waitForOutput("stderr", "waiting for running calls");
  sending.release();
  await turn.done;
  expect(app.entries("s", "note")).toMatchObject([{ result: "send done" }]);
});

test("a turn stops at its limit of rounds, and the next prompt goes on", async () => {
  const model = scripted(calling("count"), calling("count"), "Enough.");
  const app = project({
    model,
    plugins: { awkward: fixture("awkward.mjs") },
    limits: { rounds: 2 },
  });
  expectFailure(await app.logos("run", "Go", "--session", "s"), 1, /all of its 2 rounds/);
  expect(app.entries("s", "tool.result")).toHaveLength(2);
  expect((await app.logos("run", "Go on", "--session", "s")).stdout).toBe("Enough.\n");
  await app.expectVerified();
});

test("what a round adds to the transcript does not grow with the session", async () => {
  const model = scripted(...Array(90).fill(calling("count")), "Done.");
  const app = project({ model, plugins: { awkward: fixture("awkward.mjs") } });
  await app.json("run", "Go", "--session", "s");
  const starts = app.entries("s", "model.request").map(({ seq }) => seq);
  const bytes = (round) =>
    JSON.stringify(app.entries("s").slice(starts[round], starts[round + 1])).length;
  expect(bytes(88)).toBeLessThan(bytes(20) * 1.05);
});
