import { describe, expect, test } from "vitest";
import { kill, project, withSpare } from "../support/project.ts";
import { sharedSystem } from "../support/shared-system.ts";
import { startWorld } from "../support/world.ts";

const shared = sharedSystem((world) => ({
  ...withSpare,
  plugins: { effects: world.plugin(), relay: world.plugin("relay.ts") },
}));

/** Starts a system for one test, so that the count of `bump` begins at 0. */
async function freshCounter() {
  const world = await startWorld();
  const app = project({ plugins: { effects: world.plugin() } });
  return { world, app, logos: await app.start() };
}

describe("when its process is killed during the call", () => {
  test.for([
    ["read", "look"],
    ["idempotent", "put"],
  ])("a tool with the effect %s runs again with the same key", async ([, name]) => {
    const { world, logos } = await shared();
    const call = logos.call(name, { hold: true });
    const first = await world.run(1);
    await kill(first.pid);
    const second = await world.run(2);
    second.release();
    expect(await call).toBe(`${name} done`);
    expect(second.key).toBe(first.key);

    await logos.call(name);
    expect(world.runs[2].key).not.toBe(first.key);
  });

  test("a state tool runs again from the committed state, and counts once", async () => {
    const { world, app, logos } = await freshCounter();
    await logos.call("bump");
    const call = logos.call("bump", { hold: true });
    await kill((await world.run(2)).pid);
    (await world.run(3)).release();
    expect(await call).toBe(2);
    await app.kill("effects");
    expect(await logos.call("total")).toBe(2);
    await app.expectVerified();
  });

  test("an outward tool never runs again, and the caller is told to check", async () => {
    const { world, logos } = await shared();
    const call = logos.call("send", { hold: true }).catch((error) => error);
    await kill((await world.run(1)).pid);
    expect(await call).toMatchObject({
      code: "outcome_unknown",
      message: expect.stringMatching(/may or may not have taken effect\. Check before/),
    });
    expect(world.runs).toHaveLength(1);
  });

  test("a tool that lets an unknown outcome escape passes it on as unknown", async () => {
    const { world, logos } = await shared();
    const call = logos.call("relay", { send: { hold: true } }).catch((error) => error);
    await kill((await world.run(1)).pid);
    expect(await call).toMatchObject({ code: "outcome_unknown" });
  });

  test("a tool that runs again does not repeat the outward call that it made", async () => {
    const { world, logos } = await shared();
    const call = logos.call("relay", { hold: true });
    await kill((await world.run(2)).pid);
    (await world.run(3)).release();
    expect(await call).toBe("send done");
    expect(world.runs.map(({ tool }) => tool)).toEqual(["send", "relay", "relay"]);
  });
});

test("an outward call made while its provider is away is parked, then runs once", async () => {
  const { world, app, logos } = await shared();
  await app.kill("effects");
  expect(await logos.call("send")).toBe("send done");
  expect(world.runs).toHaveLength(1);
});

test("state calls run one at a time, and one that fails changes nothing", async () => {
  const { logos } = await freshCounter();
  const counts = await Promise.all(Array.from({ length: 20 }, () => logos.call("bump")));
  expect(counts).toEqual(Array.from({ length: 20 }, (_, i) => i + 1));
  await expect(logos.call("bump", { fail: true })).rejects.toMatchObject({ code: "tool_failed" });
  expect(await logos.call("total")).toBe(20);
});

test("a call that is cancelled after it has started is not reported as harmless", async () => {
  const { world, logos } = await shared();
  const codes = [];
  for (const name of ["look", "send"]) {
    const abort = new AbortController();
    const call = logos.call(name, { hold: true }, { signal: abort.signal }).catch((error) => error);
    await world.run(codes.length + 1);
    abort.abort();
    codes.push((await call).code);
  }
  expect(codes).toEqual(["cancelled", "outcome_unknown"]);
  world.runs[1].release();
});

test("state is shared by sessions, or kept for each on request, and outlasts a stop", async () => {
  const counter = (name, scope) => `
    import { definePlugin, tool } from "logos-harness";
    export default definePlugin({
      scope: "${scope}",
      state: { n: 0 },
      tools: { ${name}: tool({ effect: "state", run: (_, ctx) => ++ctx.state.n }) },
    });`;
  const app = project(
    { plugins: { shared: "shared.js", own: "own.js" } },
    { "shared.js": counter("all", "plugin"), "own.js": counter("mine", "session") },
  );
  const seen = [];
  for (let incarnation = 0; incarnation < 2; incarnation += 1) {
    const logos = await app.start();
    for (const session of ["a", "b"]) {
      seen.push([
        await logos.call("all", {}, { session }),
        await logos.call("mine", {}, { session }),
      ]);
    }
    await logos.close();
  }
  expect(seen).toEqual([
    [1, 1],
    [2, 1],
    [3, 2],
    [4, 2],
  ]);
});

test("a state that has outgrown several snapshots is restored whole", async () => {
  const plugin = `
    import { definePlugin, tool } from "logos-harness";
    export default definePlugin({
      state: { items: [] },
      tools: {
        push: tool({ effect: "state", run: ({ item }, ctx) => ctx.state.items.push(item) }),
        items: tool({ effect: "read", run: (_, ctx) => ctx.state.items }),
      },
    });`;
  const app = project({ plugins: { list: "list.ts" } }, { "list.ts": plugin });
  const logos = await app.start();
  const items = Array.from({ length: 300 }, (_, i) => `${i} ${"x".repeat(4000)}`);
  await Promise.all(items.map((item) => logos.call("push", { item })));
  await app.kill("list");
  expect(await logos.call("items")).toEqual(items);
  await app.expectVerified();
});
