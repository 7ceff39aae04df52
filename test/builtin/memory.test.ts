import { existsSync } from "node:fs";
import { expect, test } from "vitest";
import { long } from "../support/long.ts";
import { callingModel, failure, fixture, makeCalls, project } from "../support/project.ts";
import { tracesOf } from "../support/traces-of.ts";

const config = { model: callingModel, plugins: { memory: { builtin: "memory" } } };
const remember = (text, replaces) => ["remember", { text, replaces }];

test("memories are searched by rank, name their sessions, and go with an undo or an erase", async () => {
  const app = project(config);
  const logos = await app.start();
  const call = (name, args, owner = "ann") => logos.call(name, args, { owner });
  const recall = async (query, owner?) =>
    (await call("recall", { query }, owner)).memories.map(({ text }) => text);
  const [first, second, third] = await Promise.all(
    ["first", "zqsecond", "third"].map((id) => logos.createSession({ id, owner: "ann" })),
  );
  const began = Date.now();
  await makeCalls(first, remember("Drinks green tea"), remember("Is allergic to peanuts"));
  await makeCalls(second, remember("Lives in Zqoslo"), remember("Drank Zqcoffee and tea at work"));
  await makeCalls(third, remember("住在东京"));

  expect(await recall("What tea does she drink?")).toEqual([
    "Drinks green tea",
    "Drank Zqcoffee and tea at work",
  ]);
  expect([await recall("allergies"), await recall("东京")]).toEqual([
    ["Is allergic to peanuts"],
    ["住在东京"],
  ]);
  expect(await recall("tea", "bob")).toEqual([]);
  expect(await logos.call("recall")).toEqual({ memories: [], total: 0 });
  expect((await call("recall", { query: "cars" })).hint).toMatch(/list all 5/);
  const { memories, total } = await call("recall", { limit: 2, offset: 2 });
  const [city, allergy] = memories;
  expect([total, city.session, allergy.session]).toEqual([5, "zqsecond", "first"]);
  expect(Date.parse(city.at)).toBeGreaterThanOrEqual(began);

  await makeCalls(third, remember("Lives in Rome", city.id), ["forget", { id: allergy.id }]);
  await first.undo();
  expect(await recall("")).toEqual(["Lives in Rome", "住在东京", "Drank Zqcoffee and tea at work"]);

  // The erasure needs none of the plugin's code.
  await logos.close();
  const { unreached } = await app.json("erase", "zqsecond");
  expect(unreached.map(({ kind }) => kind)).toEqual(["backups", "traces", "outside"]);
  expect(tracesOf(app.home, "zqsecond", "Zqoslo", "Zqcoffee")).toEqual([]);
  const left = async () => (await app.json("call", "recall", "--owner", "ann")).memories;
  const again = await app.start();
  expect(await left()).toMatchObject([{ text: "Lives in Rome" }, { text: "住在东京" }]);
  // What "third" had deleted has since been undone or erased, so it does not come back.
  await again.session("third").undo();
  expect(await left()).toEqual([]);
  await app.expectVerified();
});

test.runIf(long)(
  "a full memory refuses more, and its sessions can be undone and erased while calls go on",
  async () => {
    const app = project({ ...config, durability: "process" });
    const logos = await app.start();
    const call = (name, args) => logos.call(name, args, { owner: "ann" });
    const fill = (count) =>
      Promise.all(Array.from({ length: count }, (_, n) => call("remember", { text: `Fact ${n}` })));
    const [first, second] = await Promise.all(
      ["zqfirst", "second"].map((id) => logos.createSession({ id, owner: "ann" })),
    );
    await makeCalls(first, remember("Zqone"), remember("Zqtwo"));
    await makeCalls(second, remember("Mine"));
    const filled = await fill(997);
    expect((await failure(fill(1))).message).toMatch(/1000 memories, which is the most/);
    expect((await failure(call("remember", { text: "x".repeat(1001) }))).code).toBe(
      "invalid_arguments",
    );
    expect((await failure(call("forget", { id: "none" }))).message).toMatch(
      /No memory has that id/,
    );

    const [mine] = (await call("recall", { query: "mine" })).memories;
    await makeCalls(second, ["forget", filled.pop()]);
    await call("forget", { id: mine.id });
    const erasing = first.erase();
    for (const { id } of filled.slice(0, 200)) await call("forget", { id });
    await erasing;
    expect(tracesOf(app.home, "zqfirst", "Zqone", "Zqtwo")).toEqual([]);
    await second.undo();
    expect((await call("recall", {})).total).toBe(797);
    await app.killAll();
    expect((await call("recall", {})).total).toBe(797);
    await app.expectVerified();
  },
);

test.runIf(long)(
  "an owner who comes back during their erasure keeps only what is new",
  async () => {
    const app = project({
      ...config,
      plugins: { ...config.plugins, private: fixture("private.ts") },
    });
    const logos = await app.start();
    const open = (id) => logos.createSession({ id, owner: "ann" });
    const old = await open("zqold");
    await makeCalls(old, remember("Zqfact"));
    await logos.call("swell", { text: "Zqdirect" }, { owner: "ann" });

    // The frozen plugin keeps the erasure from getting past its first step.
    const pid = app.pidOf("memory");
    process.kill(pid, "SIGSTOP");
    const busy = failure(makeCalls(old, remember("Zqbusy")));
    await expect.poll(async () => (await old.info()).state).toBe("unfinished");
    expect((await failure(logos.erase({ owner: "ann" }))).message).toMatch(/it has work/);
    const erasing = logos.erase({ owner: "ann", force: true });
    await busy;
    await expect.poll(() => existsSync(app.mirrorFile("zqold"))).toBe(false);
    const session = await open("new");
    await makeCalls(session, ["keep", { text: "Kept" }]);
    const turn = makeCalls(session, remember("New"));
    process.kill(pid, "SIGCONT");
    await Promise.all([erasing, turn]);

    expect(tracesOf(app.home, "zqold", "Zqfact", "Zqbusy", "Zqdirect")).toEqual([]);
    const { memories } = await logos.call("recall", {}, { owner: "ann" });
    expect(memories).toMatchObject([{ text: "New" }]);
    expect((await session.undo()).undone).toHaveLength(2);
    await app.expectVerified();
  },
);
