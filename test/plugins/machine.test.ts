import { expect, test } from "vitest";
import { long } from "../support/long.ts";
import { callingModel, failure, fixture, kill, makeCalls, project } from "../support/project.ts";
import { startWorld } from "../support/world.ts";

const door = ({ open = "open", more = "", context = "" } = {}) => `
  import { definePlugin, tool } from "logos-harness";
  import { assign, fromPromise, setup } from "xstate";
  import { visit } from ${JSON.stringify(fixture("visit.ts"))};
  const lock = fromPromise(({ input, self }) => visit("lock", input, { key: self.id }));
  export default definePlugin({ ${more}
    machine: setup({ actors: { lock } }).createMachine({
      context: () => ({ opened: 0, serial: Math.random(), ${context} }),
      initial: "shut",
      states: {
        shut: { on: { open: { target: "${open}", actions: assign({ opened: ({ context }) => context.opened + 1 }) } } },
        ${open}: { on: { shut: "closing" } },
        closing: { after: { 300: "locking" } },
        locking: { invoke: { src: "lock", input: { hold: true }, onDone: "shut" } },
      },
    }),
    tools: {
      push: tool({ effect: "state", async run({ type, ...args }, ctx) {
        ctx.machine.send({ type });
        await visit("push", args, ctx);
        if (args.fail) throw new Error("it stuck");
        return ctx.state.opened;
      } }),
      send: tool({ effect: "state", run: (event, ctx) => ctx.machine.send(event) }),
      peek: tool({ effect: "read", run: (_, ctx) => ({ value: ctx.machine.value, ...ctx.state }) }),
      cheat: tool({ effect: "read", run: (_, ctx) => ctx.machine.send({ type: "open" }) }),
    },
  });`;

async function system(text = door()) {
  const world = await startWorld();
  const plugins = { door: { path: "door.ts", env: world.env } };
  const app = project({ model: callingModel, plugins }, { "door.ts": text });
  return { world, app, logos: await app.start() };
}

test("a plugin's machine keeps its state, context, timers and actors through kills", async () => {
  const { world, app, logos } = await system();
  const first = await logos.call("peek");
  const refused = async (...call) => (await failure(logos.call(...call))).message;
  expect(await refused("push", { type: "shut" })).toMatch(/in state "shut", which takes open/);
  expect(await refused("cheat")).toMatch(/only a tool with effect: "state" may send/);
  expect(await refused("push", { type: "open", fail: true })).toMatch(/it stuck/);
  expect(await logos.call("peek")).toEqual(first);

  const opening = logos.call("push", { type: "open", hold: true });
  await kill((await world.run(2)).pid);
  (await world.run(3)).release();
  expect(await opening).toBe(1);
  await logos.call("push", { type: "shut" });
  await kill(app.pidOf("door"));
  const locks = () =>
    world.runs.filter(({ tool, pid }) => tool === "lock" && pid === app.pidOf("door"));
  await expect.poll(locks).toHaveLength(1);
  const [{ key, pid }] = locks();
  await kill(pid);
  await expect.poll(() => locks().filter((run) => run.pid !== pid)).toMatchObject([{ key }]);
  locks()[0].release();
  await expect.poll(() => logos.call("peek")).toEqual({ ...first, opened: 1 });
  await app.expectVerified();
});

test("a swap keeps the machine where it is, or fails and names the state that is gone", async () => {
  const { app, logos } = await system();
  const session = logos.session("s");
  await makeCalls(session, ["push", { type: "open" }]);
  const { serial } = await logos.call("peek");
  expect((await session.undo()).undone).toHaveLength(1);
  expect(await logos.call("peek")).toEqual({ value: "shut", opened: 0, serial });
  await makeCalls(session, ["push", { type: "open" }]);

  app.write("door.ts", door({ context: "colour: 'red'" }));
  await logos.swap("door");
  const expected = { value: "open", opened: 1, serial, colour: "red" };
  expect(await logos.call("peek")).toEqual(expected);

  expect((await session.undo()).left).toMatchObject([
    { reason: expect.stringContaining("machine") },
  ]);
  app.write("door.ts", door({ open: "ajar" }));
  expect((await failure(logos.swap("door"))).message).toMatch(/the state "open".*`version: 2`/);
  expect(await logos.call("peek")).toEqual(expected);
  const more = `version: 2, migrate: ({ context }) => ({ value: "ajar", context }),`;
  app.write("door.ts", door({ open: "ajar", more }));
  await logos.swap("door");
  expect(await logos.call("peek")).toEqual({ ...expected, value: "ajar" });
  await app.expectVerified();
});

test("a plain state becomes a machine's context, and each session can have its own", async () => {
  const plain = `export default { scope: "session", state: { opened: 0 },
    tools: { push: { effect: "state", run: (_, ctx) => (ctx.state.opened += 5) } } };`;
  const { app, logos } = await system(plain);
  await logos.call("push", {}, { session: "a" });
  app.write("door.ts", door({ more: 'scope: "session",' }));
  await logos.swap("door");
  const push = (session) => logos.call("push", { type: "open" }, { session });
  expect([await push("a"), await push("b")]).toEqual([6, 1]);
});

test.runIf(long)(
  "among more sessions' states than fit in memory, a restart runs what is due, and a swap migrates all",
  async () => {
    const more = 'scope: "session",';
    const { world, app, logos } = await system(door({ more }));
    const call = (session, ...args) => logos.call(args[0], args[1] ?? {}, { session });
    await call("first", "push", { type: "open" });
    await call("first", "push", { type: "shut" });
    const locks = () => world.runs.filter(({ tool }) => tool === "lock");
    await expect.poll(locks).toHaveLength(1);
    const others = Array.from({ length: 1100 }, (_, n) => `s${n}`);
    await Promise.all(others.map((session) => call(session, "send", { type: "open" })));

    // Nothing calls for the first session's state, which only a snapshot now has.
    await kill(app.pidOf("door"));
    await expect.poll(locks).toHaveLength(2);
    locks()[1].release();
    await expect.poll(() => call("first", "peek")).toMatchObject({ value: "shut", opened: 1 });

    const migrate = `version: 2, migrate: (was) => ({ ...was, value: was.value.replace("open", "ajar") }),`;
    app.write("door.ts", door({ open: "ajar", more: more + migrate }));
    await logos.swap("door");
    await kill(app.pidOf("door"));
    const values = await Promise.all(others.map(async (each) => (await call(each, "peek")).value));
    expect(new Set(values)).toEqual(new Set(["ajar"]));
  },
);
