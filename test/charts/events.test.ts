import { expect, test } from "vitest";
import { go, keptBy, nextEvent, patternsProject, sharedPatterns } from "../support/chart.ts";
import { failure, project } from "../support/project.ts";

const team = (...names) => go("leading", { input: names.map((name) => ({ name })) });

test("sub-agents take an input, exchange events in order through kills, and are known by their ids", async () => {
  const { app } = await patternsProject({ limits: { runningSessions: 1 } });
  let session = (await app.connect()).session("s");
  await session.send({ type: "prompt", text: team("ann", "bob") });
  const hellos = (await keptBy(session)).toSorted((a, b) => a.name.localeCompare(b.name));
  expect(hellos).toEqual(["ann", "bob"].map((name) => ({ type: "hello", name, actorId: name })));
  expect(
    (await app.json("sessions", "--parent", "s")).map(({ actorId }) => actorId).sort(),
  ).toEqual(["ann", "bob"]);

  await session.send({ type: "count", n: 5 });
  session.send({ type: "count" }).catch(() => {});
  await expect.poll(() => app.entries("s", "message")).toHaveLength(4);
  await app.killAll();
  session = (await app.connect()).session("s");
  await session.send({ type: "stray" });
  await session.send({ type: "finish" });
  expect((await keptBy(session)).at(-1)).toEqual({
    output: [
      [5, 1],
      [5, 1],
    ],
  });
  const [{ session: ann }] = app.entries("s", "agent.call");
  expect(app.entries(ann, "event.ignored")).toMatchObject([
    { event: "stray", reason: "no transition took it" },
  ]);
  expect((await app.logos("log", "s")).stdout).toMatch(/agent +ann \(s\.\w+\): \{"name":"ann"\}/);
  await app.expectVerified();
});

test("a typed sub-agent that never reaches a final state is an error, and not an empty output", async () => {
  const { logos } = await sharedPatterns();
  const session = logos.session("s");
  await session.prompt(go("chatting", { input: [] }));
  expect((await keptBy(session))[0].error.message).toMatch(/without reaching a final state/);
});

test("only declared events come from outside, and only with the right fields", async () => {
  const { app, logos } = await sharedPatterns();
  const session = logos.session("s");
  const { accepts } = await session.send({ type: "prompt", text: team("ann") });
  expect(accepts).toEqual(["count", "finish", "stray"]);
  const { seq } = await session.snapshot();
  for (const [event, code, message] of [
    [{ type: "hello" }, "event_refused", /takes no "hello" from outside.* prompt, count, finish/],
    [{ type: "count", n: "1" }, "invalid_arguments", /fields for the event "count": n:/],
    [{ type: "undo" }, "event_refused", /which takes count, finish, stray\./],
    [{ type: "logos.abort" }, "bad_usage", /a name of your own/],
  ])
    expect(await failure(session.send(event))).toMatchObject({
      code,
      message: expect.stringMatching(message),
    });
  expect((await session.snapshot()).seq).toBe(seq);
  expect((await app.logos("send", "s", "count")).stderr).toContain(
    "`logos send s count|finish|stray`",
  );
});

test("an agent that declares what its machine lacks is refused as it loads", async () => {
  const app = project({ agent: "agent.js" }, { "agent.js": "" });
  for (const [more, actors, message] of [
    ["events: { aprove: {} }", "", /event "aprove": no state of the machine takes it/],
    ["events: { approve: 1 }", "", /event "approve": it must be a zod object/],
    ["cleanupMs: 0", "", /"cleanupMs" must be a whole number/],
    ["", 'w: subAgent({ wroker: {} }, "wroker")', /"agents" has no "wroker"/],
  ]) {
    app.write(
      "agent.js",
      `import { defineAgent, subAgent } from "logos-harness"; import { setup } from "xstate";
      export default defineAgent({ machine: setup({ actors: { ${actors} } }).createMachine({ on: { approve: {} } }), ${more} });`,
    );
    expect((await app.logos("run", "Go")).stderr).toMatch(message);
  }
});

test("an event that nothing takes is recorded, and a nested machine does not reply for the chart", async () => {
  const { app, logos } = await sharedPatterns();
  const { stdout, stderr } = await app.logos("run", go("dropping"), "--session", "s");
  expect(stdout).toBe("");
  expect(stderr).toContain('· ignored "nobody": no transition took it');
  expect(stderr).toContain(
    '· ignored "hello" for "step": only a machine or a sub-agent takes events',
  );
  const session = logos.session("s");
  expect(await nextEvent(session, "ignored")).toMatchObject({ event: "nobody", to: "" });
  expect(await nextEvent(session, "emitted")).toMatchObject({
    event: { text: "From inside." },
    from: "speaker",
  });
});

test("the error of a chart's own actor keeps its code and its message", async () => {
  const session = (await sharedPatterns()).logos.session("s");
  await session.prompt(go("throwing"));
  expect(await keptBy(session)).toMatchObject([{ error: { code: "ENOENT", message: "No file" } }]);
});
