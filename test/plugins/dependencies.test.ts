import { expect, test } from "vitest";
import { long } from "../support/long.ts";
import { callingModel, kill, makeCalls, pluginText, project } from "../support/project.ts";
import { startWorld } from "../support/world.ts";

const provider = (label, effect = "outward") =>
  pluginText(
    `tools: { rates: { description: "${label}", effect: "${effect}", run: (args, ctx) => visit("${label}", args, ctx) } }`,
  );
const consumer = (name, need = "rates") =>
  pluginText(`needs: ["${need}"], tools: { ${name}: { effect: "idempotent", async run({ before, after, ...args }, ctx) {
    if (before) await visit("before", { hold: true }, ctx);
    const result = await ctx.call("${need}", args);
    if (after) await visit("after", { hold: true }, ctx);
    return result;
  } } }`);

async function system(files, config = {}) {
  const world = await startWorld();
  const entry = (name) => ({ path: app.path(`${name}.js`), env: world.env });
  const app = project();
  for (const [name, text] of Object.entries(files)) app.write(`${name}.js`, text);
  const { start = Object.keys(files), ...rest } = config;
  app.write(
    "logos.json",
    JSON.stringify({
      plugins: Object.fromEntries(start.map((name) => [name, entry(name)])),
      ...rest,
    }),
  );
  const logos = await app.start();
  return { world, app, logos, mount: (name) => logos.mount(name, entry(name)) };
}

test("a dependency goes from waiting to active to closed and back, with no restart", async () => {
  const optional = pluginText(`needs: [{ name: "rates", optional: true }],
    tools: { has: { effect: "read", run: (_, ctx) => ctx.has("rates") } }`);
  const files = {
    mid: consumer("price"),
    top: consumer("quote", "price"),
    optional,
    bank: provider("bank"),
  };
  const { app, logos, mount } = await system(files, { start: ["mid", "top", "optional"] });
  const expectState = async (need, state) => {
    const rows = Object.fromEntries((await app.processes()).map((row) => [row.id, row]));
    const waits = (name) => (state === "waiting" ? [name] : []);
    expect(rows.mid).toMatchObject({
      state,
      waitingFor: waits("rates"),
      needs: [{ state: need }],
      restarts: 0,
    });
    expect(rows.top).toMatchObject({ state, waitingFor: waits("price"), restarts: 0 });
    expect([rows.optional.state, await logos.call("has")]).toEqual(["active", need === "active"]);
  };
  await expectState("waiting", "waiting");
  expect((await app.logos("ps")).stdout).toMatch(/mid +plugin +waiting for rates/);
  await expect(logos.call("price")).rejects.toMatchObject({
    code: "missing_need",
    message: expect.stringContaining("needs rates"),
  });

  await mount("bank");
  expect(await logos.call("quote")).toBe("bank done");
  await expectState("active", "active");

  await logos.unmount("bank");
  await expect(logos.call("rates")).rejects.toThrow("rates is closed");
  await app.kill("router");
  await expectState("closed", "waiting");
  expect((await app.logos("events")).stdout).toMatch(/leaving +bank/);
  await mount("bank");
  await expectState("active", "active");
});

test("a cycle is reported with its members, and ends when one need is met from outside", async () => {
  const files = {
    a: consumer("x", "y"),
    b: consumer("y", "rates"),
    c: consumer("rates", "x"),
    d: consumer("w", "x"),
  };
  const { app, logos, mount } = await system(
    { ...files, bank: provider("bank") },
    { start: ["a", "b", "d"] },
  );
  expect(await mount("c")).toMatchObject({ state: "waiting", cycle: ["c", "a", "b"] });
  await expect(logos.call("x")).rejects.toThrow("a → b → c → a");
  expect((await app.logos("ps")).stdout.match(/need each other: .*a\./g)).toEqual([
    "need each other: a → b → c → a.",
  ]);
  expect((await app.row("d")).cycle).toBeUndefined();
  await mount("bank");
  expect((await app.row("c")).state).toBe("active");
  await expect(logos.call("rates")).resolves.toBe("bank done");
});

test("replacing a provider of many dependents restarts none, and holds up no other session", async () => {
  const names = Array.from({ length: long ? 20 : 5 }, (_, i) => `use${i}`);
  const files = Object.fromEntries(names.map((name) => [name, consumer(name)]));
  const other = pluginText('tools: { ping: { effect: "read", run: () => "pong" } }');
  const { world, app, logos, mount } = await system(
    { ...files, other, old: provider("old"), next: provider("next") },
    { start: [...names, "other", "old"], model: callingModel },
  );
  const pids = async () =>
    (await app.processes()).filter(({ id }) => names.includes(id)).map(({ pid }) => pid);
  const before = await pids();
  const waiting = logos.call("use0", { hold: true });
  const run = await world.run(1);
  let answers = 0;
  let going = true;
  const calls = names.map(async (name) => {
    for (; going; answers += 1) await logos.call(name);
  });

  await mount("next");
  let left = false;
  const leaving = logos.unmount("old").then(() => {
    left = true;
  });
  await expect.poll(() => world.runs.at(-1).tool).toBe("next");
  expect((await makeCalls(logos.session(), ["ping"], ["ping"])).results).toEqual(["pong", "pong"]);
  expect(left).toBe(false);
  run.release();
  await leaving;
  await logos.swap("next");
  going = false;
  await Promise.all(calls);

  expect([await waiting, world.runs.length]).toEqual(["old done", answers + 1]);
  expect(await Promise.all(names.map((name) => logos.call(name)))).toEqual(
    Array(names.length).fill("next done"),
  );
  expect([before.length, await pids()]).toEqual([names.length, before]);
});

test("a leaving provider stays for what its dependents have begun, up to a deadline", async () => {
  const files = { bank: provider("bank"), mid: consumer("price"), top: consumer("quote", "price") };
  const { world, app, logos } = await system(files);
  const begun = logos.call("quote", { before: true });
  const run = await world.run(1);
  const leaving = logos.unmount("bank");
  await expect.poll(async () => (await app.row("top")).state).toBe("waiting");
  expect((await app.row("bank")).state).toBe("leaving");
  await expect(logos.call("price")).rejects.toMatchObject({ code: "missing_need" });
  run.release();
  expect(await begun).toBe("bank done");
  await leaving;

  const hasty = await system({ bank: provider("bank") }, { limits: { drainMs: 300 } });
  const stuck = hasty.logos.call("rates", { hold: true }).catch(({ code }) => code);
  await hasty.world.run(1);
  await hasty.logos.unmount("bank");
  expect(await stuck).toBe("outcome_unknown");
});

test("the config's order decides who stands by, and no retry goes to a standby", async () => {
  const slow = `await new Promise((resolve) => setTimeout(resolve, 300));\n${provider("first")}`;
  const { world, app, logos } = await system({
    first: slow,
    second: provider("second"),
    user: consumer("price"),
    keeper: consumer("keep"),
  });
  expect((await app.row("second")).standby).toEqual(["rates"]);
  const call = logos.call("price", { after: true });
  const { pid } = await world.run(2);

  // Another dependent keeps the first provider, which has given way, while the consumer runs again.
  const kept = logos.call("keep", { before: true });
  const keeper = await world.run(3);
  const leaving = logos.unmount("first");
  await expect.poll(async () => (await app.row("first")).standby).toEqual(["rates"]);
  await kill(pid);
  (await world.run(4)).release();
  expect(await call).toBe("first done");
  keeper.release();
  await leaving;
  expect(await kept).toBe("second done");
  expect(world.runs.map(({ tool }) => tool)).toEqual([
    "first",
    "after",
    "before",
    "after",
    "second",
  ]);
});

test("the model's list gains a tool at its next step, and does not flicker in a respawn", async () => {
  const gate = `if (fs.existsSync("gate")) await visit("loading", { hold: true }, {});`;
  const files = {
    first: `${provider("first", "read")}\n${gate}`,
    second: provider("second", "read"),
    solo: `${pluginText("tools: { solo: { run() {} } }")}\n${gate}`,
    late: pluginText('tools: { late: { run: () => "late" } }'),
  };
  const { world, app, logos, mount } = await system(files, {
    start: ["first", "second", "solo"],
    model: callingModel,
  });
  const session = logos.session("s");
  const turn = makeCalls(session, ["rates", { hold: true }], ["late"]);
  const run = await world.run(1);
  await mount("late");
  run.release();
  expect(await turn).toMatchObject({
    tools: ["late", "rates", "solo"],
    results: ["first done", "late"],
  });

  app.write("gate", "");
  await app.kill("first");
  await app.kill("solo");
  await world.run(3);
  expect((await makeCalls(session, ["rates"])).results).toEqual(["second done"]);
  for (const each of world.runs) each.release();
  await expect.poll(() => logos.call("rates")).toBe("first done");
  await makeCalls(session, ["rates"]);
  expect(app.entries("s", "context")).toHaveLength(2);
});
