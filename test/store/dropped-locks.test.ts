// Closing any descriptor of a file drops the process's POSIX locks on it, and user code may do that.

import { fork, spawnSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import Database from "better-sqlite3";
import { expect, onTestFinished, test } from "vitest";
import { Home } from "../../supervision/local/home.ts";
import { lockHome } from "../../supervision/local/home-lock.ts";
import {
  callingModel,
  fixture,
  kill,
  makeCalls,
  pluginText,
  project,
  root,
} from "../support/project.ts";
import { linesIn, tableFile } from "../support/tables.ts";
import { startWorld } from "../support/world.ts";

async function processIn(home) {
  const child = fork(fixture("home-reader.mjs"), [home], { execArgv: [] });
  onTestFinished(() => child.kill("SIGKILL"));
  const exited = once(child, "exit");
  const answer = async () => (await Promise.race([once(child, "message"), exited]))[0];
  await answer();
  const ask = (...command) => child.send(command) && answer();
  return { ask, kill: () => kill(child.pid) };
}

async function writerIn(home) {
  const writer = await processIn(home);
  await writer.ask("claim");
  return writer;
}

/** Opens the table as any other SQLite program does, which deletes the WAL if it seems unused. */
function typesInTable(home) {
  const db = new Database(tableFile(home, "s"));
  expect(db.pragma("integrity_check", { simple: true })).toBe("ok");
  const lines = linesIn(db, "s");
  db.close();
  return lines.map((line) => JSON.parse(line).type);
}

test.for(["read", "readAsync"])(
  "commits after a %s of the home survive another program's visit and a kill",
  async (read) => {
    const { home } = project();
    const writer = await writerIn(home);
    await writer.ask("append", "before");
    await writer.ask(read);
    expect(typesInTable(home)).toEqual(["stream", "before"]);
    expect(await writer.ask("append", "after")).toEqual({ result: 3 });
    await writer.kill();
    expect(typesInTable(home)).toEqual(["stream", "before", "after"]);
  },
);

test("Logos's readers change neither the WAL nor the index of a writer with no locks", async () => {
  const app = project();
  const writer = await writerIn(app.home);
  await writer.ask("append", "first");
  await writer.ask("read");
  const file = (end) => tableFile(app.home, "s") + end;
  const changed = () => ["", "-wal", "-shm"].map((end) => statSync(file(end)).mtimeMs);
  const before = changed();
  expect(await app.json("verify")).toMatchObject([{ ok: true, entries: 2 }]);
  expect(changed()).toEqual(before);
});

test.for(["append", "close", "exit"])(
  "a replaced writer with no locks is fenced, and its %s harms no later commit",
  async (last) => {
    const { home } = project();
    const old = await writerIn(home);
    await old.ask("append", "old");
    await old.ask("read");
    // This visit deletes the WAL, so the old writer's own copy of it never shows the later claims.
    typesInTable(home);
    const second = await writerIn(home);
    await second.ask("append", "second");
    await second.ask("close");
    const third = await writerIn(home);
    await third.ask("append", "third");
    await third.kill();

    const answer = await old.ask(last, "stale");
    if (last === "append") expect(answer).toMatchObject({ code: "fenced" });
    expect(typesInTable(home)).toEqual(["stream", "old", "second", "third"]);
  },
);

test("locks that are dropped in the middle of commits lose none, while others read", async () => {
  const { home } = project();
  const writer = await writerIn(home);
  const reader = await processIn(home);
  const following = reader.ask("follow", 301);
  expect(await writer.ask("appendWhileReading", 300)).toEqual({});
  expect(await following).toEqual({});
  await writer.kill();
  expect(typesInTable(home).slice(1)).toEqual(Array.from({ length: 300 }, (_, n) => `n${n}`));
});

test("an outward call runs once, though its plugin had read the whole home", async () => {
  const world = await startWorld();
  const plugin = pluginText(`tools: {
    search: { effect: "read", run: () => fs.readdirSync(".", { recursive: true })
      .filter((file) => /sqlite|lock$/.test(file)).map((file) => fs.readFileSync(file)).length },
    pay: { effect: "outward", run: (args, ctx) => visit("pay", args, ctx) } }`);
  const plugins = { p: { path: "p.mjs", env: world.env } };
  const app = project({ model: callingModel, plugins }, { "p.mjs": plugin });
  const logos = await app.start();
  expect(await logos.call("search", {})).toBeGreaterThan(0);
  new Database(join(app.home, "plugins/p.sqlite")).exec("SELECT 1 FROM entries").close();
  const turn = makeCalls(logos.session("s"), ["pay", { hold: true }]);
  await world.run(1);
  await kill(app.pidOf("p"));
  expect(JSON.stringify(await Promise.race([turn, world.run(2)]))).toContain("outcome_unknown");
  expect(app.entries("p", "recovered", "plugin")).toEqual([]);
});

test("a home stays claimed by a process that has read its lock", () => {
  const { home } = project();
  const claim = lockHome(new Home(home));
  readFileSync(join(home, "supervisor.lock"));
  const rival = `import { lockHome } from "./dist/supervision/local/home-lock.js";
    import { Home } from "./dist/supervision/local/home.js";
    lockHome(new Home(process.argv[1]));`;
  const args = ["--input-type=module", "-e", rival, home];
  const { stderr } = spawnSync(process.execPath, args, { cwd: root, encoding: "utf8" });
  new Home(home).removeRecord();
  claim.release();
  expect(stderr).toContain("Another supervisor is running");
});
