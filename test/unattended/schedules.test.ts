import { describe, expect, test } from "vitest";
import {
  callingModel,
  callsPrompt,
  expectFailure,
  failure,
  kill,
  makeCalls,
  pluginText,
  project,
} from "../support/project.ts";
import { sharedSystem } from "../support/shared-system.ts";
import { tracesOf } from "../support/traces-of.ts";
import { startWorld } from "../support/world.ts";

const everySecond = "* * * * * *";
const tick = callsPrompt(["send", { slot: "{{slot}}" }]);
const slotsIn = (world) => world.runs.map(({ slot }) => Date.parse(slot)).sort((a, b) => a - b);
const expectUnbroken = (slots) =>
  expect(slots).toEqual(slots.map((_, nth) => slots[0] + nth * 1000));

test("each slot fires once, through the kill of the supervisor and of everything, and not after a restore", async () => {
  const world = await startWorld();
  const app = project({
    model: callingModel,
    plugins: { effects: world.plugin() },
    schedules: { tick: { cron: everySecond, prompt: tick } },
  });
  const logos = await app.start();
  // Each kill comes just after a call has ended, so that none is cut off and left unknown.
  const afterNextCall = async () => {
    const { slot } = await world.run(world.runs.length + 1);
    const outcomes = async () =>
      (await logos.schedules())[0].firings
        .filter((each) => each.slot === Date.parse(slot))
        .map(({ outcome }) => outcome);
    await expect.poll(outcomes).toEqual(["done"]);
  };
  await afterNextCall();
  await kill(app.pidOf("supervisor"));
  await afterNextCall();
  await app.json("backup", "copy");
  await app.killAll();
  await afterNextCall();
  await logos.schedule("tick").pause();
  await expect
    .poll(async () => (await logos.sessions({ state: "unfinished" })).sessions)
    .toEqual([]);
  const { sessions } = await logos.sessions({ limit: 1000 });
  const recorded = sessions.flatMap(({ id }) =>
    app.entries(id, "tool.call").map(({ args }) => ({ slot: args.slot })),
  );
  expectUnbroken(slotsIn({ runs: recorded }));
  expect(new Set(slotsIn(world)).size).toBe(world.runs.length);
  await app.expectVerified();
  await logos.close();

  expect((await app.json("restore", "copy")).warnings).toEqual([
    expect.stringMatching(/schedules and reminders are paused/),
  ]);
  const restored = await app.start();
  expect(await restored.schedules({ firings: 0 })).toMatchObject([
    { name: "tick", paused: "by a restore" },
  ]);
  const [before, resumedAt] = [world.runs.length, Date.now()];
  expect((await app.logos("schedules", "resume", "--all")).code).toBe(0);
  expect(Date.parse((await world.run(before + 1)).slot)).toBeGreaterThan(resumedAt);
});

test("the command lists, shows, runs and pauses them, and nothing fires without a system that stays up", async () => {
  const world = await startWorld();
  const app = project({
    model: callingModel,
    plugins: { effects: world.plugin() },
    schedules: { tick: { cron: everySecond, timezone: "Europe/Oslo", prompt: tick } },
  });
  const { session, text } = await app.json("schedules", "run", "tick");
  expect([JSON.parse(text).results, world.runs.length]).toEqual([["send done"], 1]);
  await app.logos("schedules", "pause", "tick");
  const { stdout, stderr } = await app.logos("schedules");
  expect(stdout).toMatch(new RegExp(`tick .* Europe/Oslo +paused by hand .* done +${session}`));
  expect(stderr).toMatch(/fire only under `logos up`/);
  expectFailure(await app.logos("schedules", "remove", "tick"), 1, /is the config's/);
  expectFailure(await app.logos("schedules", "pause", "tock"), 1, /no schedule "tock"/);
  expect(world.runs).toHaveLength(1);
});

const guard = pluginText(
  `hooks: { beforePrompt: ({ text }) => (text.includes("forbidden") ? { deny: "Not that" } : undefined) }`,
);
const script = `import obedient from ${JSON.stringify(callingModel.script)};
  export default (view) => (view.prompt.startsWith("[Logos]") ? view.prompt : obedient(view));`;
const system = sharedSystem(
  (world) => ({
    model: { provider: "scripted", script: "script.js" },
    plugins: {
      effects: world.plugin(),
      guard: "guard.js",
      reminders: { builtin: "reminders", maxReminders: 2, minDelayMs: 100 },
    },
  }),
  { "guard.js": guard, "script.js": script },
);

describe("a schedule from the API", () => {
  const firingsOf = async (logos, name) =>
    (await logos.schedules()).find((each) => each.name === name).firings;

  test("fires its one time once, however often it is created, for its owner and past the hooks", async () => {
    const { logos, world } = await system();
    const once = { at: new Date(), prompt: tick, owner: "ann", session: "shared" };
    await logos.createSchedule("once", once);
    await world.run(1);
    const schedule = await logos.createSchedule("once", once);
    await logos.createSchedule("denied", { at: new Date(), prompt: "forbidden" });
    await logos.createSchedule("intruder", { ...once, owner: "bob" });
    await expect
      .poll(() => firingsOf(logos, "denied"))
      .toMatchObject([{ outcome: "refused", error: expect.stringContaining("Not that") }]);
    await expect
      .poll(() => firingsOf(logos, "intruder"))
      .toMatchObject([{ outcome: "refused", error: expect.stringContaining("another owner") }]);
    await expect
      .poll(() => firingsOf(logos, "once"))
      .toMatchObject([{ outcome: "done", session: "shared" }]);
    expect([(await logos.session("shared").info()).owner, world.runs.length]).toEqual(["ann", 1]);
    expect((await failure(logos.createSchedule("bad", { cron: "often", prompt: "Hi" }))).code).toBe(
      "bad_usage",
    );
    for (const each of [schedule, logos.schedule("denied"), logos.schedule("intruder")])
      await each.remove();
    expect(await logos.schedules()).toEqual([]);
  });

  test("skips a slot, or makes it wait, while the last turn is unfinished", async () => {
    const { logos, world } = await system();
    const held = (overlap) => ({
      cron: everySecond,
      overlap,
      prompt: callsPrompt(["send", { hold: true, overlap, slot: "{{slot}}" }]),
    });
    const schedules = await Promise.all(
      ["skip", "wait"].map((overlap) => logos.createSchedule(overlap, held(overlap))),
    );
    await expect
      .poll(async () => (await firingsOf(logos, "skip")).map(({ outcome }) => outcome).slice(-3))
      .toEqual(["overlapped", "overlapped", "running"]);
    expect(world.runs).toHaveLength(2);
    for (const run of [...world.runs]) run.release();
    await world.run(4);
    for (const each of schedules) await each.remove();
    const gapOf = (overlap) =>
      slotsIn({ runs: world.runs.filter((run) => run.overlap === overlap) }).reduce(
        (first, second) => second - first,
      );
    expect([gapOf("wait"), gapOf("skip") >= 3000]).toEqual([1000, true]);
  });
});

describe("a reminder", () => {
  const remind = (text, when = "1 day") => ["set_reminder", { text, when }];

  test("prompts the session that set it, once", async () => {
    const { logos, app } = await system();
    const session = await logos.createSession({ owner: "ann" });
    await makeCalls(session, remind("Call the bank", "0.2 seconds"));
    await expect.poll(() => logos.schedules()).toEqual([]);
    expect((await session.wait()).text).toMatch(
      /^\[Logos\] You set this reminder for 20.*: Call the bank$/,
    );
    expect(app.entries(session.id, "prompt")).toHaveLength(2);
  });

  test("is within limits, is its owner's alone, and goes with an undo or an erase", async () => {
    const { logos, app } = await system();
    const [ann, bob] = await Promise.all(
      ["ann-the-erased", "bob"].map((owner) => logos.createSession({ owner })),
    );
    const { results } = await makeCalls(
      ann,
      remind("A private matter"),
      remind("Late", "400 days"),
      remind("Vague", "tomorrow"),
      remind("Second"),
      remind("Third"),
    );
    expect(
      results.map((text) => /a year ahead|a delay such as|already has 2|"id"/.exec(text)?.[0]),
    ).toEqual(['"id"', "a year ahead", "a delay such as", '"id"', "already has 2"]);
    const { id } = JSON.parse(results[0]);
    const seen = await makeCalls(
      bob,
      ["list_reminders"],
      ["cancel_reminder", { id }],
      remind("Mine"),
    );
    expect(seen.results.slice(0, 2)).toEqual([
      expect.stringContaining('"reminders":[]'),
      expect.stringContaining("no such reminder"),
    ]);
    const owners = async () =>
      (await logos.schedules()).map(({ owner }) => owner.slice(0, 3)).sort();
    await makeCalls(ann, ["cancel_reminder", { id }]);
    expect(await owners()).toEqual(["ann", "bob"]);
    await ann.rewind();
    await bob.undo();
    expect(await owners()).toEqual(["ann", "ann"]);
    await logos.erase({ owner: "ann-the-erased" });
    expect([
      await owners(),
      tracesOf(app.home, "A private matter", "ann-the-erased", ann.id),
    ]).toEqual([[], []]);
    await app.expectVerified();
  });
});

test("listing a new schedule does not make its slots count", async () => {
  const config = { cron: everySecond, prompt: callsPrompt() };
  const app = project({ model: callingModel, schedules: { tick: config } });
  const [{ next }] = await app.json("schedules");
  await expect.poll(() => Date.now()).toBeGreaterThan(next);
  const logos = await app.start();
  const slots = async () => (await logos.schedules())[0].firings.map(({ slot }) => slot);
  await expect.poll(slots).not.toEqual([]);
  expect(Math.min(...(await slots()))).toBeGreaterThan(next);
});

test("an erasure leaves no session that the owner's schedule fires meanwhile, and a far time can become a cron", async () => {
  const logos = await project({ model: callingModel }).start();
  const prompt = callsPrompt();
  await logos.createSchedule("tick", { at: "2100-01-31T09:00:00Z", owner: "zed", prompt });
  for (const name of ["tick", "tock"])
    await logos.createSchedule(name, { cron: everySecond, owner: "zed", prompt });
  const firedBy = async () =>
    new Set((await logos.sessions({ owner: "zed" })).sessions.map(({ id }) => id.slice(0, 4)));
  await expect.poll(firedBy).toEqual(new Set(["tick", "tock"]));
  // The erasure begins just before a slot is due.
  await expect.poll(() => Date.now() % 1000, { interval: 1 }).toBeGreaterThan(970);
  await logos.erase({ owner: "zed", force: true });
  expect([await logos.schedules(), await firedBy()]).toEqual([[], new Set()]);
});
