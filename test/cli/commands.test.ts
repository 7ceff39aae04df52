import { existsSync, readdirSync, renameSync } from "node:fs";
import { expect, test } from "vitest";
import { connect, start } from "../../runtime/index.ts";
import { long } from "../support/long.ts";
import {
  expectFailure,
  fixture,
  isRunning,
  project,
  scripted,
  waitForExit,
  withSpare,
} from "../support/project.ts";

const plugins = { awkward: fixture("awkward.mjs") };

test("`init` writes a project that runs with nothing installed, and can be read back", async () => {
  const app = project();
  await app.logos("init");
  expect((await app.logos("run", "Buy milk", "--session", "s")).stdout).toBe(
    "Kept as note 1: Buy milk\n",
  );
  expect(existsSync(app.path(".logos/system.json"))).toBe(false);

  const chat = await app.spawn(["run", "--session", "s"], { input: "Eggs\n\nTea\n" }).done;
  expect(chat.stdout).toBe("Kept as note 2: Eggs\nKept as note 3: Tea\n");
  expect(await app.json("call", "list_notes")).toEqual(["Buy milk", "Eggs", "Tea"]);
  expect(await app.json("sessions")).toMatchObject([{ id: "s", state: "idle", turns: 3 }]);
  expect((await app.logos("log", "s")).stdout).toMatch(
    /user +Buy milk\n.*call +add_note.*\n.*result/,
  );
  expect(await app.json("log", "s")).toEqual(app.entries("s"));

  expect(app.read("workspace/notes/3.txt")).toBe("Tea\n");
  expect((await app.logos("undo", "s")).stdout).toMatch(/^Undone:\n +\d+ +write_file .*Tea/);
  expect(readdirSync(app.path("workspace"))).toEqual(["README.md"]);
  await app.expectVerified();
});

test("the demo kills three processes, and leaves each payment made once", async () => {
  const app = project();
  const { code, stdout } = await app.spawn(["demo"], { env: { TMPDIR: app.folder } }).done;
  expect(code).toBe(0);
  expect(stdout.match(/(KILLED|BACK) +the \w+/g).map((line) => line.replace(/ +/g, " "))).toEqual(
    ["tool", "harness", "router"].flatMap((who) => [`KILLED the ${who}`, `BACK the ${who}`]),
  );
  expect(stdout).toMatch(/model is scripted.*To use a live model/s);
  const folder = /logos-demo-\w+/.exec(stdout)[0];
  expect(app.read(`${folder}/payments.csv`).match(/^\d+/gm)).toEqual(["101", "102", "103"]);

  const { audit } = await import("../../runtime/cli/starter/demo-audit.ts");
  app.write(`${folder}/payments.csv`, `${app.read(`${folder}/payments.csv`)}103,Courier,55\n`);
  expect(audit(app.path(folder)).map(({ holds }) => holds)).toEqual([true, true, false, false]);
});

test("`up --detach` keeps one process for each node, and `down` leaves none", async () => {
  const app = project({ ...withSpare, model: scripted("Hello."), plugins });
  expect(await app.json("ps")).toEqual([]);
  await app.logos("up", "--detach");
  const rows = (await app.json("ps")).filter(({ kind }) => kind !== "spare");
  expect(rows.map(({ id, kind, state }) => [id, kind, state])).toEqual([
    ["supervisor", "supervisor", "active"],
    ["router", "router", "active"],
    ["observer", "observer", "active"],
    ["model", "model", "active"],
    ["awkward", "plugin", "active"],
  ]);
  expect(rows[4]).toMatchObject({ provides: expect.arrayContaining(["echo"]), waitingFor: [] });
  const pids = rows.map(({ pid }) => pid);
  expect(new Set(pids.filter(isRunning)).size).toBe(5);

  await app.json("run", "Hello");
  expect((await app.row("supervisor")).pid).toBe(pids[0]);
  expectFailure(await app.logos("up"), 1, /already up/);

  const helper = await app.json("call", "helper");
  app.write("logos.json", "{ broken");
  expect((await app.logos("down")).code).toBe(0);
  expect(pids.filter(isRunning)).toEqual([]);
  await waitForExit(helper);
});

test("a killed plugin is counted as restarted, and what it had started is ended", async () => {
  const app = project({ plugins });
  const logos = await app.start();
  const helper = await logos.call("helper");
  await app.kill("awkward");
  await logos.call("count");
  await waitForExit(helper);
  await expect.poll(() => app.row("awkward")).toMatchObject({ state: "active", restarts: 1 });
  // The supervisor registers at its start, and again with the nodes that it expects. The restart
  // adds no third time.
  const rows = (await app.json("events")).filter(({ event }) => event?.node?.id === "supervisor");
  expect(rows.length).toBeLessThanOrEqual(2);
});

test("`up` in the foreground replaces a killed supervisor, and stops at Ctrl-C", async () => {
  const app = project({ plugins });
  const up = app.spawn(["up"]);
  await up.waitForOutput("stderr", "Logos is up");
  const { pid: plugin } = await app.row("awkward");
  await app.kill("supervisor");
  await expect.poll(() => app.row("awkward")).toMatchObject({ state: "active", pid: plugin });
  const after = (await app.json("ps")).map(({ pid }) => pid);
  up.child.kill("SIGINT");
  expect((await up.done).code).toBe(0);
  await waitForExit(...after);
});

test.runIf(long)(
  "a system whose home is removed stops, and leaves the next one alone",
  async () => {
    const app = project();
    await app.logos("init");
    await app.logos("up", "--detach");
    await app.json("run", "Old");
    const old = (await app.json("ps")).map(({ pid }) => pid);
    renameSync(app.home, app.path("removed"));
    await app.logos("up", "--detach");
    await waitForExit(...old);
    expect((await app.json("run", "New")).text).toBe("Kept as note 1: New");
    expect(await app.row("notes")).toMatchObject({ state: "active", restarts: 0 });
    await app.expectVerified();
  },
);

test("commands started at once share one system", async () => {
  const app = project();
  await app.logos("init");
  const runs = await Promise.all(["a", "b", "c", "d"].map((text) => app.json("run", text)));
  expect(runs.map(({ text }) => /\d/.exec(text)[0]).sort()).toEqual(["1", "2", "3", "4"]);
  expect(await app.json("ps")).toEqual([]);
});

test("a program starts a system from an object, and another joins it", async () => {
  const app = project();
  const config = { home: app.home, model: scripted("Hello."), plugins };
  await expect(connect({ home: app.home })).rejects.toMatchObject({ code: "not_running" });
  await expect(connect(app.home)).rejects.toThrow("The options of connect() are { home }.");
  const owner = await start(config);
  for (const options of [null, { signal: new AbortController() }, { timeout: 5 }]) {
    await expect(owner.call("count", {}, options)).rejects.toMatchObject({ code: "bad_usage" });
  }
  const guest = await connect({ home: app.home });
  expect(await guest.call("double", { n: 3 })).toBe(6);
  expect(await guest.session().prompt("Hi")).toMatchObject({ text: "Hello.", finish: "stop" });
  expect(await app.json("call", "double", '{"n": 1}')).toBe(2);
  await expect(start({ ...config, system: "Other" })).rejects.toMatchObject({
    code: "already_running",
  });

  await owner.close();
  for (const handle of [owner, guest]) {
    await expect(handle.call("count")).rejects.toMatchObject({ code: "not_running" });
  }
  await guest.close();
});

test("a plugin sees the variables that its config names, and no others", async () => {
  const dollar = "$";
  const awkward = { path: fixture("awkward.mjs"), env: { URL: `db://${dollar}{WANTED}` } };
  const app = project({ ...withSpare, plugins: { awkward } });
  expectFailure(await app.logos("call", "env"), 1, /the variable WANTED is not set/);
  const { stdout } = await app.spawn(["call", "env"], { env: { WANTED: "yes", SECRET: "no" } })
    .done;
  expect(JSON.parse(stdout)).toMatchObject({ URL: "db://yes", PATH: process.env.PATH });
  expect(stdout).not.toMatch(/SECRET|WANTED/);
});

test("a plugin may print while it loads, and what it prints in a call is shown", async () => {
  const noisy = `console.log("loading");
    export default { tools: { say: { run: () => (console.log("working"), new Promise(() => {})) } } };`;
  const app = project({ plugins: { noisy: "noisy.js" } }, { "noisy.js": noisy });
  const call = app.spawn(["call", "say"]);
  await call.waitForOutput("stderr", "[noisy] working");
  await app.kill("noisy");
  expectFailure(await call.done, 1, /died during the call/);
});

test("a CommonJS plugin loads, with --config and --home from another folder", async () => {
  const app = project(undefined, {
    "a/other.json": JSON.stringify({ plugins: { old: "./old.js" } }),
    "a/here.txt": "beside the config",
    "a/old.js": `const { definePlugin, tool } = require("logos-harness");
      const run = () => require("node:fs").readFileSync("here.txt", "utf8");
      module.exports = definePlugin({ tools: { read: tool({ run }) } });`,
  });
  expect(await app.json("--config", "a/other.json", "call", "read", "--home", "b")).toBe(
    "beside the config",
  );
  expect([existsSync(app.path("b/plugins")), existsSync(app.path("a/.logos"))]).toEqual([
    true,
    false,
  ]);
});

test("text from a user, a model or a tool cannot steer the terminal", async () => {
  const nasty = "a\u001b[2Jb\u009bc\u202ed";
  const app = project({
    model: scripted({ text: nasty, calls: [{ name: "throws", args: { value: nasty } }] }, nasty),
    plugins,
  });
  const outputs = [
    await app.logos("run", nasty, "--session", "s"),
    await app.logos("log", "s"),
    await app.logos("sessions"),
    await app.logos("call", "throws", JSON.stringify({ value: nasty })),
  ];
  for (const { stdout, stderr } of outputs) {
    expect(stdout + stderr).toContain("a\\u001b[2Jb\\u009bc\\u202ed");
    expect([..."\u001b\u009b\u202e"].filter((char) => (stdout + stderr).includes(char))).toEqual(
      [],
    );
  }
  expect((await app.json("resume", "s")).text).toBe(nasty);
});

test("every command has help", async () => {
  const app = project();
  const { stdout } = await app.logos("--help");
  const names =
    `init demo run resume cancel approve deny undo up down ps call mount swap unmount sessions log events verify import`.split(
      " ",
    );
  for (const name of names) {
    expect(stdout).toMatch(new RegExp(`^  ${name}\\b`, "m"));
    expect(await app.logos(name, "--help")).toMatchObject({
      code: 0,
      stdout: expect.stringContaining(`logos ${name}`),
    });
  }
});

test("a command from another program, or in the wrong folder, is pointed the right way", async () => {
  const app = project();
  expectFailure(await app.logos("stop"), 2, /Did you mean down/);
  expect((await app.logos("down")).stderr).toMatch(/There is no .*logos\.json.*--config/);
});
