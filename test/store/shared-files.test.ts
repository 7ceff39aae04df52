// Sessions share SQLite files, so one session's process can stand in the way of another's.
import { execFileSync, fork } from "node:child_process";
import { once } from "node:events";
import { copyFileSync, existsSync, readdirSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import Database from "better-sqlite3";
import { expect, onTestFinished, test } from "vitest";
import { listSummaries } from "../../store/session/listing.ts";
import { createSession } from "../../store/session/tree.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { fixture, project, scripted } from "../support/project.ts";
import { linesIn, neighboursOf, tableFile, withDatabase } from "../support/tables.ts";

const session = (name) => ({ kind: "session", name });
const [neighbour, third] = neighboursOf("s", 2);

function open(home) {
  const transcript = new SqliteTranscript(home, "process");
  onTestFinished(() => transcript.close());
  return transcript;
}

test("a commit waits for the lock while the event loop runs, and a neighbour's failure is not its own", async () => {
  const { home } = project();
  const transcript = open(home);
  const [own, stale] = await Promise.all(
    ["s", neighbour].map((name) => transcript.claim(session(name))),
  );
  await transcript.claim(session(neighbour));
  const rival = new Database(tableFile(home, "s")).exec("BEGIN IMMEDIATE");
  const commits = Promise.allSettled([
    stale.append([{ type: "stale" }]),
    own.append([{ type: "own" }]),
  ]);
  for (let turn = 0; turn < 100; turn += 1) await new Promise(setImmediate);
  expect(linesIn(rival, "s")).toHaveLength(1);
  rival.exec("COMMIT");
  expect(await commits).toMatchObject([{ reason: { code: "fenced" } }, { value: [{ seq: 2 }] }]);
  expect([linesIn(rival, "s").length, linesIn(rival, neighbour).length]).toEqual([2, 1]);
  rival.close();
});

test("a scrub that waits for a long reader lets others commit, and a mirror does not outlive a removal", async () => {
  const { home } = project();
  const transcript = open(home);
  const writer = await transcript.claim(session(neighbour));
  await createSession(transcript, "s", []);
  const rival = new Database(tableFile(home, "s")).exec("BEGIN IMMEDIATE");
  const removal = transcript.remove(session("s"));
  await expect.poll(() => existsSync(`${home}/sessions/s.jsonl`)).toBe(false);
  expect(await transcript.repair(session("s"))).toBe(true);
  rival.exec("COMMIT");
  await removal;
  expect(await transcript.list("session")).toEqual([neighbour]);

  rival.exec("BEGIN; SELECT count(*) FROM entries");
  const schemaVersion = () =>
    withDatabase(rival.name, (db) => db.pragma("schema_version", { simple: true }));
  const before = schemaVersion();
  const scrub = transcript.scrub(session("s"));
  await expect.poll(schemaVersion).toBeGreaterThan(before);
  for (let n = 0; n < 200; n += 1) await writer.append([{ type: "more" }]);
  rival.close();
  await scrub;
  expect(statSync(`${tableFile(home, "s")}-wal`).size).toBe(0);
});

test("writers that drop their locks in the middle of commits harm no other session", async () => {
  const { home } = project();
  const names = ["s", neighbour, third];
  const writers = [];
  for (const name of names) {
    const child = fork(fixture("home-reader.mjs"), [home, name], { execArgv: [] });
    onTestFinished(() => child.kill("SIGKILL"));
    const ask = async (...command) => child.send(command) && (await once(child, "message"))[0];
    await once(child, "message");
    await ask("claim");
    writers.push(ask);
  }
  const answers = await Promise.all(writers.map((ask) => ask("appendWhileReading", 150)));
  expect(answers).toEqual([{}, {}, {}]);
  withDatabase(tableFile(home, "s"), (db) => {
    expect(db.pragma("integrity_check", { simple: true })).toBe("ok");
    expect(names.map((name) => linesIn(db, name).length)).toEqual([151, 151, 151]);
  });
});

test("a harness that is frozen in the middle of a commit is replaced, and its neighbour is not", async () => {
  // The hook stops the harness of "s" in the commit of its prompt.
  const freezer = `const Database = require(${JSON.stringify(createRequire(import.meta.url).resolve("better-sqlite3"))});
    const fs = require("node:fs"), { prepare } = Database.prototype;
    Database.prototype.prepare = function (sql) {
      const statement = prepare.call(this, sql), run = statement.run.bind(statement);
      statement.run = (...values) => {
        if (values[3]?.includes?.('"text":"Freeze"') && !fs.existsSync("frozen")) {
          fs.writeFileSync("frozen", "");
          process.kill(process.pid, "SIGSTOP");
        }
        return run(...values);
      };
      return statement;
    };`;
  const config = {
    model: scripted("Hello."),
    agent: "agent.mjs",
    supervision: { hungMs: 600_000 },
  };
  const app = project(config, {
    "freezer.cjs": freezer,
    "agent.mjs":
      'import "./freezer.cjs"; import { agentLoop, defineAgent } from "logos-harness"; export default defineAgent({ machine: agentLoop });',
  });
  const logos = await app.start();
  const frozen = logos.session("s").prompt("Freeze");
  await expect.poll(() => existsSync(app.path("frozen"))).toBe(true);
  expect((await logos.session(neighbour).prompt("Hi")).text).toBe("Hello.");
  expect((await frozen).text).toBe("Hello.");
  const deaths = app.entries("supervisor", "death", "event");
  expect(JSON.stringify(deaths)).toMatch(/frozen while other sessions could not commit/);
  expect(JSON.stringify(deaths)).not.toContain(`session:${neighbour}`);
});

test("a file that has gone back in time hides no session's work from the index", async () => {
  const { home } = project();
  const file = tableFile(home, "s");
  const due = async () => {
    const transcript = open(home);
    const summaries = await listSummaries(transcript, { order: "due", limit: 10 });
    await transcript.close();
    return summaries.map(({ id, state }) => `${id} ${state}`).sort();
  };
  const transcript = open(home);
  await createSession(transcript, "s", []);
  await transcript.close();
  expect(await due()).toEqual([]);
  copyFileSync(file, `${home}/old`);

  const writer = await transcript.claim(session("s"));
  await writer.append([{ type: "prompt.queued", request: "r", text: "Hi" }]);
  await writer.close();
  await createSession(transcript, neighbour, []);
  await transcript.close();
  copyFileSync(`${home}/old`, file);
  expect(await due()).toEqual([`${neighbour} damaged`, "s unfinished"]);
});

test("a system that has stopped leaves no write-ahead log beside the sessions' files", async () => {
  const app = project({ model: scripted("Hello.") });
  const logos = await app.start();
  await Promise.all(["a", "b", "c", "d"].map((id) => logos.session(id).prompt("Hi")));
  const logs = () => readdirSync(`${app.home}/sessions`).filter((file) => file.endsWith("-wal"));
  expect(logs()).not.toEqual([]);
  await logos.close();
  expect(logs()).toEqual([]);
});

test("commits that are asked for in one turn of the event loop share a transaction", async () => {
  const { home } = project();
  const transcript = open(home);
  const writers = await Promise.all(
    ["s", neighbour].map((name) => transcript.claim(session(name))),
  );
  // The header of the WAL's index counts the transactions.
  const transactions = () =>
    Number(execFileSync("od", ["-An", "-j8", "-N4", "-tu4", `${tableFile(home, "s")}-shm`]));
  const before = transactions();
  const appendLater = (writer) =>
    new Promise((resolve) => setImmediate(() => resolve(writer.append([{ type: "any" }]))));
  await Promise.all(writers.map(appendLater));
  expect(transactions() - before).toBe(1);
  await Promise.all(writers.map((writer) => writer.close()));
});

test("a process with many writers keeps few files open, and every mirror and mark is current", async () => {
  const app = project();
  const transcript = open(app.home);
  const openFiles = () => readdirSync("/dev/fd").length;
  const before = openFiles();
  const names = Array.from({ length: 200 }, (_, n) => `s${n}`);
  const writers = await Promise.all(names.map((name) => transcript.claim(session(name))));
  await Promise.all(writers.map((writer, n) => writer.append([{ type: names[n] }])));
  expect(openFiles() - before).toBeLessThan(160);
  for (const name of names) {
    expect(app.entries(name)).toMatchObject([{ name }, { type: name }]);
    expect(app.read(`.logos/high-water/session-${name}`)).toMatch(/^0+2 /);
  }
  await Promise.all(writers.map((writer) => writer.close()));
});
