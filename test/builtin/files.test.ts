import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { long } from "../support/long.ts";
import { callingModel, expectFailure, fixture, makeCalls, project } from "../support/project.ts";

function folder(more = {}, root = "tree") {
  const app = project({
    model: callingModel,
    plugins: { files: { builtin: "files", root, ...more } },
  });
  app.write("tree/text.txt", "\ufeffone\r\ntwo\r\n");
  app.write("tree/image.bin", randomBytes(70_000));
  app.write("tree/bin/run.sh", "#!/bin/sh\n");
  app.write("tree/old/deep/__proto__", randomBytes(100));
  app.write("outside/secret", "secret");
  fs.mkdirSync(app.path("tree/old/empty"));
  fs.symlinkSync("../text.txt", app.path("tree/old/link"));
  fs.chmodSync(app.path("tree/bin/run.sh"), 0o750);
  fs.chmodSync(app.path("tree/image.bin"), 0o400);
  fs.chmodSync(app.path("tree/old/deep"), 0o711);
  return app;
}

/** Returns every entry's name, kind, mode and bytes, read without any of Logos's code. */
function picture(path) {
  const { mode } = fs.lstatSync(path);
  if (fs.lstatSync(path).isSymbolicLink()) return [mode, fs.readlinkSync(path)];
  if (fs.statSync(path).isFile()) return [mode, fs.readFileSync(path, "hex")];
  return [
    mode,
    ...fs
      .readdirSync(path)
      .sort()
      .map((name) => [name, picture(join(path, name))]),
  ];
}

const edits = [
  ["write_file", { path: "image.bin", content: "AP8A", encoding: "base64", mode: "644" }],
  ["edit_file", { path: "old/link", old: "two", new: "2 $&" }],
  ["write_file", { path: "new/deep/file.txt", content: "new" }],
  ["move_file", { from: "bin", to: "moved/bin" }],
  ["write_file", { path: "moved/bin/sub/more.sh", content: "more" }],
  ["delete_file", { path: "old", recursive: true }],
];

async function editEverything(app) {
  const logos = await app.connect();
  const { results } = await makeCalls(logos.session("s"), ...edits);
  expect(results.filter((text) => text.startsWith("Error"))).toEqual([]);
  return logos;
}

test("after an agent edits a tree and every process is killed, undo restores every byte", async () => {
  const app = folder();
  const before = picture(app.path("tree"));
  await editEverything(app);
  expect(app.read("tree/text.txt")).toBe("\ufeffone\r\n2 $&\r\n");
  expect(fs.readFileSync(app.path("tree/image.bin"), "hex")).toBe("00ff00");
  expect(fs.statSync(app.path("tree/image.bin")).mode & 0o777).toBe(0o644);
  expect(fs.readdirSync(app.path("tree"))).toEqual(["image.bin", "moved", "new", "text.txt"]);
  await app.killAll();
  expect((await app.json("undo", "s")).undone).toHaveLength(edits.length);
  expect(picture(app.path("tree"))).toEqual(before);
  await app.expectVerified();
});

test.runIf(long)("it does so too when it is killed after each change that it makes", async () => {
  const env = { NODE_OPTIONS: `--require "${fixture("die-in-fs.cjs")}"` };
  // One call takes many restarts, which would otherwise count as a crash loop.
  const app = folder({ env, maxRestarts: 100 });
  const before = picture(app.path("tree"));
  const logos = await editEverything(app);
  app.write("armed", "");
  // The harness dies with the plugin each time, so it too is cut at every step.
  let harnessDeaths = 0;
  const watcher = fs.watch(app.path("armed"), () => {
    try {
      process.kill(app.pidOf("worker:1") ?? app.pidOf("worker:2"), "SIGKILL");
      harnessDeaths += 1;
    } catch {
      // The harness has already exited.
    }
  });
  const report = await logos
    .session("s")
    .undo()
    .finally(() => watcher.close());
  expect(report.left).toEqual([]);
  expect(picture(app.path("tree"))).toEqual(before);
  expect(report.undone).toHaveLength(edits.length);
  expect(app.read("armed").split("\n").length).toBeGreaterThan(20);
  expect(harnessDeaths).toBeGreaterThan(edits.length);
  await app.expectVerified();
});

test("undo refuses, and changes nothing, where a file was edited outside Logos", async () => {
  const app = folder();
  const logos = await editEverything(app);
  const session = logos.session("s");
  const meddling = [
    ["new/deep/file.txt", () => app.write("tree/new/deep/file.txt", "mine")],
    ["moved/bin/run.sh", () => fs.chmodSync(app.path("tree/moved/bin/run.sh"), 0o777)],
    ["old/mine", () => app.write("tree/old/mine", "mine")],
  ];
  for (const [name, meddle] of meddling) {
    meddle();
    const now = picture(app.path("tree"));
    await expect(session.undo()).rejects.toThrow(`"${name}" has since been changed outside Logos`);
    expect(picture(app.path("tree"))).toEqual(now);
  }
  expectFailure(await app.logos("undo", "s", "--dry-run"), 1, /refused, for 3 conflicts/);

  const between = logos.session("between");
  await makeCalls(between, ["write_file", { path: "x", content: "1" }]);
  app.write("tree/x", "mine");
  await makeCalls(between, ["write_file", { path: "x", content: "2" }]);
  await expect(between.undo()).rejects.toThrow(/Nothing was undone.*"x" has since been changed/s);

  const beside = logos.session("beside");
  await makeCalls(beside, ["write_file", { path: "made/theirs", content: "" }]);
  app.write("tree/made/mine", "mine");
  await beside.undo();
  expect(fs.readdirSync(app.path("tree/made"))).toEqual(["mine"]);
});

test("calls in one reply that change a link and write through it are undone exactly", async () => {
  const app = folder();
  fs.symlinkSync("bin", app.path("tree/next"));
  fs.chmodSync(app.path("tree/old/empty"), 0o500);
  const before = picture(app.path("tree"));
  const session = (await app.start()).session();
  await makeCalls(session, [
    ["delete_file", { path: "old/link" }],
    ["write_file", { path: "old/link", content: "a file now" }],
    ["move_file", { from: "next", to: "current" }],
    ["write_file", { path: "current/run.sh", content: "through" }],
    ["delete_file", { path: "old/empty" }],
    ["delete_file", { path: "image.bin" }],
  ]);
  expect([app.read("tree/old/link"), app.read("tree/bin/run.sh")]).toEqual([
    "a file now",
    "through",
  ]);
  fs.mkdirSync(app.path("tree/image.bin"));
  await expect(session.undo()).rejects.toThrow('something else now has the name "image.bin"');
  fs.rmdirSync(app.path("tree/image.bin"));
  await session.undo();
  expect(picture(app.path("tree"))).toEqual(before);
});

test("no path leads out of the folder, through links or otherwise", async () => {
  const app = folder();
  const link = (target, name) => fs.symlinkSync(target, app.path(`tree/${name}`));
  link("../outside", "dir");
  link("../outside/secret", "file");
  link("../outside/nothing", "dangling");
  link("dangling", "chain");
  fs.linkSync(app.path("outside/secret"), app.path("tree/hard"));
  const before = picture(app.path("outside"));
  const logos = await app.start();

  const through = [
    "../outside/secret",
    app.path("outside/secret"),
    "dir/secret",
    "dir/a/b",
    "../tree2/x",
  ];
  for (const path of [...through, "file", "dangling", "chain"]) {
    const calls = [
      ["read_file", { path }],
      ["list_files", { path }],
      ["search_files", { path, text: "s" }],
      ["write_file", { path, content: "x" }],
      ["edit_file", { path, old: "s", new: "x" }],
    ];
    if (through.includes(path)) {
      calls.push(
        ["delete_file", { path }],
        ["move_file", { from: path, to: "x" }],
        ["move_file", { from: "text.txt", to: path }],
      );
    }
    for (const call of calls)
      await expect(logos.call(...call)).rejects.toThrow("outside the folder");
  }
  await logos.call("write_file", { path: "hard", content: "x" });
  expect(await logos.call("search_files", { text: "secret" })).toEqual({ matches: [] });
  await logos.call("delete_file", { path: "dir", recursive: true });

  await makeCalls(logos.session("s"), ["delete_file", { path: "bin/run.sh" }]);
  fs.rmdirSync(app.path("tree/bin"));
  link("../outside", "bin");
  await expect(logos.session("s").undo()).rejects.toMatchObject({ code: "conflict" });
  expect(picture(app.path("outside"))).toEqual(before);
});

test("the tools read and search, and refuse what they could not put back", async () => {
  const app = folder({}, ".");
  app.write("big/file", Buffer.alloc(11 * 2 ** 20));
  fs.mkdirSync(app.path("odd"));
  execFileSync("mkfifo", [app.path("odd/pipe")]);
  const logos = await app.start();
  const names = (await logos.call("list_files")).entries.map(({ path }) => path);
  expect(names).toEqual(["big", "logos.json", "odd", "outside", "tree"]);
  expect(await logos.call("list_files", { path: "tree/bin", recursive: true })).toEqual({
    entries: [{ path: "tree/bin/run.sh", type: "file", bytes: 10 }],
  });
  expect(await logos.call("read_file", { path: "tree/text.txt", from: 2, lines: 1 })).toBe(
    "two\r\n",
  );
  expect(await logos.call("search_files", { text: "TWO", ignoreCase: true })).toEqual({
    matches: [{ path: "tree/text.txt", line: 2, text: "two" }],
  });

  const before = picture(app.path("tree"));
  const refusals = [
    ["read_file", { path: ".logos/token" }, "Logos's own data"],
    ["delete_file", { path: ".logos", recursive: true }, "Logos's own data"],
    ["delete_file", { path: "tree/..", recursive: true }, "the folder itself"],
    ["delete_file", { path: "tree" }, "not empty"],
    ["delete_file", { path: "big", recursive: true }, "over 10 MiB"],
    ["write_file", { path: "big/file", content: "" }, "over 10 MiB"],
    ["delete_file", { path: "odd", recursive: true }, "not a file, a folder or a link"],
    ["read_file", { path: "odd/pipe" }, "not a file"],
    ["read_file", { path: "tree/image.bin" }, "Read it as base64"],
    ["write_file", { path: "tree/x", content: "no!", encoding: "base64" }, "not base64"],
    ["write_file", { path: "tree/text.txt/x", content: "" }, "not a folder"],
    ["write_file", { path: `tree/a/${"x".repeat(300)}`, content: "" }, /too long/],
    ["edit_file", { path: "tree/text.txt", old: "o", new: "" }, "2 times"],
    ["edit_file", { path: "tree/text.txt", old: "one\ntwo", new: "" }, "end in \\r\\n"],
    ["move_file", { from: "tree/bin", to: "tree/old" }, "already exists"],
    ["move_file", { from: "tree/bin", to: "tree/bin/x" }, "into itself"],
  ];
  for (const [name, args, why] of refusals) {
    const error = await logos.call(name, args).catch((error) => error);
    expect([error.code, error.message]).toEqual([
      "tool_failed",
      expect.stringMatching(typeof why === "string" ? why.replaceAll("\\", "\\\\") : why),
    ]);
  }
  expect(picture(app.path("tree"))).toEqual(before);
  await makeCalls(logos.session("s"), ["move_file", { from: "big", to: "large" }]);
  await logos.session("s").undo();
  expect(fs.statSync(app.path("big/file")).size).toBe(11 * 2 ** 20);
});
