import { describe, expect, test } from "vitest";
import {
  callingModel,
  callsPrompt,
  expectFailure,
  failure,
  kill,
  makeCalls,
  project,
} from "../support/project.ts";
import { startWorld } from "../support/world.ts";

async function system(how = "start") {
  const world = await startWorld();
  const app = project({ model: callingModel, plugins: { ledger: world.plugin("ledger.ts") } });
  return { world, app, logos: await app[how]() };
}

const append = (text, more = {}) => ["append", { file: "a.txt", text, ...more }];

describe("a reversible tool", () => {
  test("killed before, during and after its effect leaves that effect exactly once", async () => {
    const { world, app, logos } = await system();
    let visits = 0;
    for (const point of ["anchor", "before", "during", "after"]) {
      const call = logos.call(...append(point, { stops: [point] }));
      await kill((await world.run(++visits)).pid);
      (await world.run(++visits)).release();
      await call;
    }
    expect(app.read("a.txt")).toBe("anchor\nbefore\nduring\nafter\n");
    await app.expectVerified();
  });

  test("is put back by the next start if nobody asks again, even if that is killed too", async () => {
    const { world, app, logos } = await system("connect");
    await logos.call(...append("kept"));
    logos.call(...append("torn", { stops: ["during", "undo"] })).catch(() => {});
    await world.run(1);
    await app.killAll();
    await logos.close();
    expect(app.read("a.txt")).toBe("kept\ntorn");

    const next = (await app.start()).call(...append("next"));
    await kill((await world.run(2)).pid);
    (await world.run(3)).release();
    await next;
    expect(app.read("a.txt")).toBe("kept\nnext\n");
  });

  test("that throws is put back, and holds only its own keys while it runs or is stuck", async () => {
    const { world, app, logos } = await system();
    await expect(logos.call(...append("x", { fail: true }))).rejects.toMatchObject({
      code: "tool_failed",
    });
    expect(app.read("a.txt")).toBe("");

    const calls = [logos.call(...append("1", { stops: ["during"] })), logos.call(...append("2"))];
    const waiting = await world.run(1);
    await logos.call(...append("other", { file: "b.txt" }));
    waiting.release();
    await Promise.all(calls);
    expect(app.read("a.txt")).toBe("1\n2\n");

    const stuck = logos.call(...append("torn", { fail: true, jam: "fix" }));
    await expect(stuck).rejects.toMatchObject({ code: "outcome_unknown" });
    await expect(logos.call(...append("3"))).rejects.toThrow(
      /unfinished call to append could not be undone/,
    );
    await logos.call(...append("other", { file: "b.txt" }));
    app.write("fix", "");
    await logos.call(...append("3"));
    expect(app.read("a.txt")).toBe("1\n2\n3\n");
  });
});

test("undo reverses state and nested calls, in part or whole, and the model is told", async () => {
  const { app, logos } = await system();
  const session = logos.session("s");
  await makeCalls(session, ["set", { key: "a", value: 1 }], ["push", { item: 1 }], append("one"));
  const to = app.entries("s").length;
  await makeCalls(
    session,
    ["set", { key: "a", value: { deep: [2] } }],
    ["via", { name: "push", args: { item: 2 } }],
    append("two"),
  );
  await app.kill("ledger");

  const before = app.entries("s");
  const foreseen = await app.json("undo", "s", "--to", `${to}`, "--dry-run");
  expect(foreseen.undone.map(({ tool }) => tool)).toEqual(["append", "push", "set"]);
  expect(foreseen.undone[1].detail).toBe("called by via");
  expect([app.read("a.txt"), app.entries("s")]).toEqual(["one\ntwo\n", before]);

  expect(await session.undo({ to })).toEqual(foreseen);
  expect(app.entries("s").slice(0, before.length)).toEqual(before);
  expect(await logos.call("state")).toEqual({ values: { a: 1 }, list: [1] });
  expect(app.read("a.txt")).toBe("one\n");
  const { notices } = await makeCalls(session);
  expect(notices).toEqual([expect.stringMatching(/were undone.*\n- append .*two/)]);

  expect((await session.undo()).undone).toHaveLength(3);
  expect((await session.undo()).undone).toEqual([]);
  await app.kill("ledger");
  expect([await logos.call("state"), app.read("a.txt")]).toEqual([{ values: {}, list: [] }, ""]);
  for (const to of [-1, 0.5, "1", 9999]) {
    await expect(session.undo({ to })).rejects.toMatchObject({ code: "bad_usage" });
  }
  await app.expectVerified();
});

test("undo refuses what another session has since written, until that is undone", async () => {
  const { app, logos } = await system();
  const [a, b, c] = ["a", "b", "c"].map((id) => logos.session(id));
  await makeCalls(a, ["set", { key: "x", value: "a" }], ["push", { item: "a" }], append("a"), [
    "set",
    { key: "z", value: "a" },
  ]);
  await makeCalls(b, ["set", { key: "x", value: "b" }], ["push", { item: "b" }], append("b"));
  await makeCalls(c, ["set", { key: "y", value: "c" }], append("c", { file: "c.txt" }));

  const state = await logos.call("state");
  const refused = await app.logos("undo", "a");
  for (const key of ['"a.txt"', "state.list", "state.values.x"]) {
    expectFailure(refused, 1, `session "b" has since written ${key}`);
  }
  expect(refused.stderr).toMatch(/only the later calls, add --to \d+/);
  expect((await a.undo({ dryRun: true })).conflicts).toHaveLength(3);
  expect([await logos.call("state"), app.read("a.txt")]).toEqual([state, "a\nb\n"]);

  app.write(".logos/plugins/lost.jsonl", "a mirror with no table\n");
  expect((await b.undo()).left).toMatchObject([{ detail: 'any calls to "lost"' }]);
  await a.undo();
  expect(await logos.call("state")).toEqual({ values: { y: "c" }, list: [] });
  expect([app.read("a.txt"), app.read("c.txt")]).toEqual(["", "c\n"]);
});

test("undo compensates at most once, and lists what it could not take back", async () => {
  const { world, app, logos } = await system();
  const session = logos.session("s");
  const refunds = [{ n: 1 }, { n: 2, hold: true }, { n: 3, hold: true }, { n: 4, fail: true }];
  await makeCalls(session, ["mail"], ...refunds.map((refund) => ["pay", { refund }]));

  const undo = app.spawn(["undo", "s"]);
  const third = await world.run(7);
  await app.kill("session:s");
  third.release();
  await kill((await world.run(8)).pid);
  const { code, stdout } = await undo.done;
  expect(code).toBe(0);
  expect(world.runs.slice(5).map(({ tool, n, result }) => [tool, n, result])).toEqual(
    [4, 3, 2, 1].map((n) => ["refund", n, "pay done"]),
  );
  const [undone, left] = stdout.split("Not taken back:");
  expect(undone.match(/"n":\d/g)).toEqual(['"n":3', '"n":1']);
  expect(left).toMatch(/the bank said no.*may or may not have happened.*mail {}\s+it is outward/s);
  expect((await makeCalls(session)).notices[0]).toMatch(/could not be taken back:.*mail/s);
});

test("an undo that is cut off with every process is finished before the next prompt", async () => {
  const { world, app, logos } = await system("connect");
  await makeCalls(logos.session("s"), append("1"), append("2", { stops: ["undone"] }), append("3"));
  logos
    .session("s")
    .undo()
    .catch(() => {});
  await world.run(1);
  await app.killAll();
  await logos.close();
  expect(await app.json("sessions")).toMatchObject([{ state: "undoing" }]);

  const turn = app.json("run", callsPrompt(append("4")), "--session", "s");
  (await world.run(2)).release();
  const { notices } = JSON.parse((await turn).text);
  expect(notices[0].match(/"text":"\d/g).map((text) => text.at(-1))).toEqual(["3", "2", "1"]);
  expect(app.read("a.txt")).toBe("4\n");
  await app.expectVerified();
});

test("an undo ends a running turn, stops at an inverse that fails, and can go on later", async () => {
  const { world, app, logos } = await system();
  const session = logos.session("s");
  const calls = [
    ["push", { item: 1 }],
    append("1", { jam: "fix" }),
    ["mail", { hold: true }],
    append("never"),
  ];
  const turn = makeCalls(session, ...calls).catch(({ code }) => code);
  await world.run(1);
  await expect(session.undo()).rejects.toThrow(/undo of append failed: ENOENT.*stopped there/s);
  expect(await turn).toBe("cancelled");
  expect((await logos.call("state")).list).toEqual([1]);
  world.runs[0].release();

  app.write("fix", "");
  await logos.unmount("ledger");
  expect((await session.undo()).left.at(-1).reason).toMatch(/"ledger" is not running/);
  await logos.mount("ledger");
  expect((await session.undo()).undone).toHaveLength(2);
  expect([(await logos.call("state")).list, app.read("a.txt")]).toEqual([[], ""]);
});

test("a direct call that is in the way of an undo is named, with no advice that cannot work", async () => {
  const { logos } = await system();
  await makeCalls(logos.session("a"), ["set", { key: "x", value: "a" }]);
  await logos.call("set", { key: "x", value: "b" });
  const { message } = await failure(logos.session("a").undo());
  expect(message).toMatch(/at \d+: a direct call has since written state\.values/);
  expect(message).not.toContain("--to");
});
