import { expect, test } from "vitest";
import { has } from "../support/languages.ts";
import { long } from "../support/long.ts";
import {
  callingModel,
  expectFailure,
  kill,
  makeCalls,
  pluginText,
  project,
  withSpare,
} from "../support/project.ts";
import { startWorld } from "../support/world.ts";

const counter = (label, more = "state: { n: 0 }", field = "n") =>
  pluginText(`${more}, tools: {
    bump: { effect: "state", run: (_, ctx) => [++ctx.state.${field}, "${label}"] },
    send: { run: (args, ctx) => visit("${label}", args, ctx) },
  }`);

async function system(files = {}, config = {}) {
  const world = await startWorld();
  const plugins = { counter: { path: "counter.js", env: world.env } };
  const app = project({ plugins, ...config }, { "counter.js": counter("v0"), ...files });
  return { world, app, logos: await app.start() };
}

test("swaps under constant calls fail none, and leave an exact count", async () => {
  const swaps = long ? 20 : 5;
  const relay = pluginText(
    'needs: ["bump"], tools: { relay: { run: (_, ctx) => ctx.call("bump") } }',
  );
  const { world, app, logos } = await system(
    {
      "relay.js": relay,
      "standby.js": counter("standby"),
    },
    withSpare,
  );
  await logos.mount("relay", app.path("relay.js"));
  await logos.mount("standby", app.path("standby.js"));
  const bumps = [];
  let sends = 0;
  let swapping = true;
  const callers = ["bump", "bump", "relay", "relay", "send"].map(async (name) => {
    while (swapping) {
      const result = await logos.call(name);
      if (name === "send") sends += 1;
      else bumps.push(result);
    }
  });
  for (let version = 1; version <= swaps; version += 1) {
    app.write("counter.js", counter(`v${version}`));
    await logos.swap("counter");
    bumps.push(await logos.call("bump"));
    expect(bumps.at(-1)[1]).toBe(`v${version}`);
  }
  swapping = false;
  await Promise.all(callers);
  expect(bumps.length).toBeGreaterThan(5 * swaps);
  expect(bumps.map(([n]) => n).sort((a, b) => a - b)).toEqual(bumps.map((_, i) => i + 1));
  expect([world.runs.length, new Set(world.runs.map(({ key }) => key)).size]).toEqual([
    sends,
    sends,
  ]);
  await app.expectVerified();
});

test("a swap waits for a running call, serves others meanwhile, and outlasts a kill", async () => {
  const { world, app, logos } = await system({ "next.js": counter("v1") });
  const slow = logos.call("send", { hold: true });
  const run = await world.run(1);
  const swap = app.json("swap", "counter", "next.js");
  await expect.poll(() => app.row("counter:next")).toMatchObject({ state: "loaded" });
  await app.kill("router");
  expect(await logos.call("bump")).toEqual([1, "v0"]);
  // The replacement of this process is sent `takeOver` before it has read its first message.
  await app.kill("counter:next");
  run.release();
  expect(await slow).toBe("v0 done");
  expect(await swap).toEqual({ state: "active", provides: ["bump", "send"], waitingFor: [] });
  expect([await logos.call("bump"), await logos.call("send")]).toEqual([[2, "v1"], "v1 done"]);
});

test("a version that fails leaves the old one serving, even through a kill", async () => {
  const { app, logos } = await system();
  await logos.call("bump");
  const { pid } = await app.row("counter");
  app.write("counter.js", "export default {");
  expectFailure(await app.logos("swap", "counter"), 1, /old version goes on.*Cannot load/);
  expect(await app.kill("counter")).toBe(pid);
  expect(await logos.call("bump")).toEqual([2, "v0"]);

  const undoable = 'run: () => fs.writeFileSync("made", ""), undo: () => fs.rmSync("made")';
  const failures = [
    ['needs: ["ratse"]', /needs ratse, which no active plugin offers/],
    ["version: 2", /it has no "migrate"/],
    [
      'version: 2, migrate() { throw new Error("no way") }',
      /migration from version 1 failed: no way/,
    ],
    [
      `version: 2, migrate: () => ({}), mount: { a: { ${undoable} }, b: { run: () => process.exit(1), undo() {} } }`,
      /exited with code 1/,
    ],
  ];
  let count = 2;
  for (const [body, why] of failures) {
    app.write("next.js", counter("v1", body));
    let going = true;
    const calls = (async () => {
      while (going) expect(await logos.call("bump")).toEqual([++count, "v0"]);
    })();
    await expect(logos.swap("counter", app.path("next.js"))).rejects.toThrow(why);
    going = false;
    await calls;
  }
  expect(() => app.read("made")).toThrow(/ENOENT/);
  expect(await app.row("counter")).toMatchObject({
    state: "active",
    source: { path: "counter.js" },
  });
});

test("a swap or a mount that is cut off, and then fails, is taken back by the next start", async () => {
  const doomed = 'async run() { await visit("run", { hold: true }, {}); throw new Error("no") }';
  const world = await startWorld();
  const app = project(
    { plugins: { counter: "counter.js" } },
    {
      "counter.js": counter("v0"),
      "bad.js": counter("bad", `mount: { a: { ${doomed}, undo() {} } }`),
    },
  );
  const logos = await app.connect();
  const bad = { path: app.path("bad.js"), env: world.env };
  for (const change of [logos.swap("counter", bad), logos.mount("extra", bad)])
    change.catch(() => {});
  await world.run(2);
  await app.killAll();
  await logos.close();
  const call = app.json("call", "bump");
  for (const n of [3, 4]) (await world.run(n)).release();
  expect(await call).toEqual([1, "v0"]);
  expect(app.entries("main", "unmounted", "assembly")).toMatchObject([{ name: "extra" }]);
});

test("state is migrated once in each scope, and never handed to an older version", async () => {
  const v1 = counter("v1", 'scope: "session", state: { n: 0 }');
  const migrate = "migrate: ({ n }, from) => ({ total: n * 10 + from })";
  const v2 = counter(
    "v2",
    `scope: "session", state: { total: 0 }, version: 2, ${migrate}`,
    "total",
  );
  const { app, logos } = await system({ "counter.js": v1, "v2.js": v2 }, { model: callingModel });
  await makeCalls(logos.session("a"), ["bump"], ["bump"]);
  await logos.call("bump", {}, { session: "b" });
  await logos.swap("counter", app.path("v2.js"));
  await kill((await app.row("counter")).pid);
  await expect(logos.session("a").undo()).rejects.toThrow(
    "the migration to version 2 has since written",
  );
  await expect(logos.swap("counter", app.path("counter.js"))).rejects.toThrow(
    /state is from version 2/,
  );
  const counts = ["a", "b", "c"].map((session) => logos.call("bump", {}, { session }));
  expect(await Promise.all(counts)).toEqual([22, 12, 1].map((n) => [n, "v2"]));
  await app.expectVerified();
});

test.skipIf(!has.python)("a program is kept if its new version does not start", async () => {
  const program = (label) =>
    `from logos_harness import Node\nnode = Node()\n@node.tool()\ndef label() -> str:\n    return "${label}"\nnode.run()\n`;
  const app = project(
    { plugins: { py: { command: "python3", args: ["p.py"] } } },
    { "p.py": program("old") },
  );
  const logos = await app.start();
  app.write("p.py", "oops(");
  await expect(logos.swap("py")).rejects.toThrow(/old version goes on.*SyntaxError/s);
  expect(await logos.call("label")).toBe("old");
  app.write("p.py", program("new"));
  await logos.swap("py");
  expect(await logos.call("label")).toBe("new");
  await logos.unmount("py");
  await expect(logos.call("label")).rejects.toThrow("label is closed");
});

test("`up --watch` swaps on an edit to a file or its imports, and follows the config", async () => {
  const main = `import { word } from "./lib/word";\n${pluginText('tools: { word: { effect: "read", run: () => word } }')}`;
  const config = (more) => JSON.stringify({ plugins: { main: "main.ts" }, ...more });
  const app = project(undefined, {
    "logos.json": config(),
    "main.ts": main,
    "lib/word.ts": 'export const word = "one";',
  });
  const up = app.spawn(["up", "--watch"]);
  await up.waitForOutput("stderr", "watching for edits");
  const edit = (file, text, shown) => {
    app.write(file, text);
    return up.waitForOutput("stderr", shown);
  };
  await edit("lib/word.ts", 'export const word = "two";', "swapped main");
  await edit("main.ts", "export default {", "old version goes on");
  await edit("logos.json", "{ oops", "it is not JSON");
  expect(await app.json("call", "word")).toBe("two");

  const model = { provider: "scripted", script: ["Hello."] };
  await edit("logos.json", config({ model, plugins: { late: "late.js" } }), "there is no file");
  await edit("late.js", counter("late"), "mounted late");
  expect(await app.json("call", "bump")).toEqual([1, "late"]);
  expectFailure(await app.logos("call", "word"), 1, /word is closed/);
  expect(await app.logos("run", "Hi", "--session", "s")).toMatchObject({
    stdout: "Hello.\n",
    stderr: "",
  });

  await app.kill("supervisor");
  expect(await app.json("call", "bump")).toEqual([2, "late"]);
  expect(app.entries("main", "mount", "assembly").map(({ name }) => name)).toEqual([
    "main",
    "late",
  ]);
  up.child.kill("SIGINT");
  expect((await up.done).code).toBe(0);
});
