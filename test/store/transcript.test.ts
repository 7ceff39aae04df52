import { fork, spawn } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import {
  appendFileSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { basename, join } from "node:path";
import Database from "better-sqlite3";
import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { importMirror } from "../../store/admin/import.ts";
import { migrateToCluster } from "../../store/admin/migrate-to-cluster.ts";
import { removeSession } from "../../store/session/remove.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { failure, fixture, kill, project } from "../support/project.ts";
import { linesIn, tableFile } from "../support/tables.ts";

const stream = { kind: "session", name: "s" };

async function opened() {
  const app = project();
  const transcript = new SqliteTranscript(app.home, "process");
  const writer = await transcript.claim(stream);
  const table = tableFile(app.home, "s");
  const db = new Database(table);
  onTestFinished(async () => {
    db.close();
    await writer.close();
    await transcript.close();
  });
  const lines = () => linesIn(db, "s");
  const mirror = app.mirrorFile("s");
  const expectMirrored = () => expect(readFileSync(mirror, "utf8")).toBe(`${lines().join("\n")}\n`);
  return { app, transcript, writer, table, db, lines, mirror, expectMirrored };
}

test.for([
  "UPDATE entries SET line = '{}'",
  "DELETE FROM entries",
  "REPLACE INTO entries VALUES ((1 << 32) + 1, 0, '{}')",
  "UPDATE streams SET epoch = 0",
])("the table refuses %s", async (sql) => {
  const { db } = await opened();
  expect(() => db.exec(sql)).toThrow(/append-only/);
});

test("a writer cannot append after it is replaced", async () => {
  const { transcript, writer, lines } = await opened();
  const successor = await transcript.claim(stream);
  await expect(writer.append([{ type: "stale" }])).rejects.toMatchObject({ code: "fenced" });
  await successor.append([{ type: "fresh" }]);
  await successor.close();
  expect(lines().map((line) => JSON.parse(line).type)).toEqual(["stream", "fresh"]);
});

test("a writer killed at any moment leaves whole batches, and all that it acknowledged", async () => {
  const { app, transcript, lines, expectMirrored } = await opened();
  for (let incarnation = 0; incarnation < 5; incarnation += 1) {
    const child = spawn(process.execPath, [fixture("appender.mjs"), app.home]);
    let acknowledged = "";
    child.stdout.on("data", (text) => {
      acknowledged += text;
    });
    const closed = once(child, "close");
    await once(child.stdout, "data");
    await kill(child.pid);
    await closed;
    expect(lines().length).toBeGreaterThanOrEqual(Number(acknowledged.trim().split("\n").at(-1)));
    expect((lines().length - 1) % 3).toBe(0);
  }
  await (await transcript.claim(stream)).close();
  expectMirrored();
});

test.for([
  ["has a torn last line", (file) => truncateSync(file, statSync(file).size - 9)],
  ["is missing", (file) => rmSync(file)],
  ["has a stray tail", (file) => appendFileSync(file, `${"junk".repeat(100)}\n`)],
])("a mirror that %s is rebuilt by the next writer", async ([, damage]) => {
  const { transcript, writer, mirror, expectMirrored } = await opened();
  await writer.append([{ type: "first" }]);
  damage(mirror);
  const successor = await transcript.claim(stream);
  await successor.append([{ type: "second" }]);
  await successor.close();
  expectMirrored();
});

test("`verify` rebuilds a mirror that was edited in place", async () => {
  const { app, writer, mirror, expectMirrored } = await opened();
  await writer.append([{ type: "first" }]);
  writeFileSync(mirror, readFileSync(mirror, "utf8").replace("first", "FIRST"));
  expect(await app.json("verify")).toMatchObject([{ ok: true, mirrorRebuilt: true }]);
  expectMirrored();
});

test("any text is one line of the mirror, and reads back the same", async () => {
  const { transcript, writer, mirror } = await opened();
  const unit = fc.oneof(
    fc.constantFrom(..."\n\r\0\u0085\u2028\u2029"),
    fc.string({ unit: "binary" }),
  );
  await fc.assert(
    fc.asyncProperty(fc.string({ unit }), async (text) => {
      const [{ seq }] = await writer.append([{ type: "text", text }]);
      const lines = readFileSync(mirror, "utf8").split(/[\n\r\u0085\u2028\u2029]/);
      expect(JSON.parse(lines[seq - 1]).text).toBe(text);
      const { value: page } = await transcript.read(stream, seq - 1).next();
      expect(page).toMatchObject([{ text }]);
    }),
  );
});

test("a reader that stops half way does not make the WAL grow", async () => {
  const { transcript, writer, table } = await opened();
  await writer.append(Array(1500).fill({ type: "small" }));
  const reader = transcript.read(stream);
  await reader.next();
  for (let n = 0; n < 300; n += 1)
    await writer.append([{ type: "big", text: "x".repeat(100_000) }]);
  expect(statSync(`${table}-wal`).size).toBeLessThan(8 * 2 ** 20);
  await reader.return();
});

/** Hashes each file but SQLite's `-shm`, which is an index that each first reader rebuilds. */
function hashesIn(folder) {
  const hashOf = (file) =>
    createHash("sha256")
      .update(readFileSync(join(folder, file)))
      .digest("hex");
  const files = readdirSync(folder).filter((file) => !file.endsWith("-shm"));
  return Object.fromEntries(files.map((file) => [file, hashOf(file)]));
}

const inFormat3 = (mirror) => readFileSync(mirror, "utf8").replace('"format":2', '"format":3');

const shared = basename(tableFile("", "s"));

/** Each function fills `folder` as a later version of Logos might, with a mirror that lags. */
const newer = {
  "a closed table": (db, folder) => {
    db.pragma("user_version = 3");
    db.pragma("wal_checkpoint(TRUNCATE)");
    copyFileSync(db.name, join(folder, shared));
  },
  "a table with no WAL mode": (_, folder) =>
    new Database(join(folder, shared)).exec("PRAGMA user_version = 3").close(),
  "a table whose writer was killed": (db, folder) => {
    db.pragma("user_version = 3");
    for (const end of ["", "-wal"]) copyFileSync(db.name + end, join(folder, shared + end));
  },
  "a mirror with no table": (_, folder) =>
    writeFileSync(join(folder, "s.jsonl"), inFormat3(join(folder, "s.jsonl"))),
};

test.for(Object.keys(newer))(
  "in a newer format, %s is refused, and left as it was",
  async (name) => {
    const { writer, db, mirror } = await opened();
    const { home } = project();
    const folder = join(home, "sessions");
    const text = readFileSync(mirror, "utf8");
    mkdirSync(folder, { recursive: true });
    writeFileSync(join(folder, "s.jsonl"), text);
    await writer.append([{ type: "later" }]);
    newer[name](db, folder);

    const before = hashesIn(folder);
    const transcript = new SqliteTranscript(home);
    for (const use of [
      ...["has", "last", "claim", "repair", "remove"].map((each) => () => transcript[each](stream)),
      () => transcript.read(stream).next(),
      () => importMirror(transcript, text),
      () => removeSession(transcript, "s", true),
      () => migrateToCluster(home, new SqliteTranscript(project().home)),
    ]) {
      await expect(use()).rejects.toThrow(/\.\w+ is in format 3.*Upgrade Logos\.$/);
      expect(hashesIn(folder)).toEqual(before);
    }
    expect(await transcript.list("session")).toEqual(["s"]);
    expect(hashesIn(folder)).toEqual(before);
  },
);

test("a mirror in a newer format is not imported, nor rebuilt from an older table", async () => {
  const { transcript, mirror } = await opened();
  const text = `${inFormat3(mirror).replace('"session"', '"novel"')}not a line of format 1\n`;
  writeFileSync(mirror, text);
  for (const use of [
    () => importMirror(transcript, text, { name: "t" }),
    ...["claim", "repair", "remove"].map((each) => () => transcript[each](stream)),
  ])
    await expect(use()).rejects.toThrow(/format 3.*Upgrade Logos/);
  expect([readFileSync(mirror, "utf8"), await transcript.list("session")]).toEqual([text, ["s"]]);
});

test("a name that the disk takes for another's neither fences that stream nor removes it", async () => {
  const { transcript, writer, mirror } = await opened();
  // On a case-sensitive disk, a link stands in for the other spelling of the name.
  const alias = mirror.replace(/s\.jsonl$/, "S.jsonl");
  if (!existsSync(alias)) symlinkSync(mirror, alias);
  for (const use of ["claim", "remove"])
    await expect(transcript[use]({ ...stream, name: "S" })).rejects.toThrow(/from the session "s"/);
  expect(await writer.append([{ type: "still" }])).toMatchObject([{ seq: 2 }]);
});

test("a damaged row is reported as damage by every kind of read", async () => {
  const { transcript, db } = await opened();
  db.exec("INSERT INTO entries VALUES ((1 << 32) + 2, 0, '{')");
  db.exec("INSERT INTO attachments VALUES (1, 'k', '{')");
  await expect(transcript.read(stream).next()).rejects.toThrow(/is damaged/);
  await expect(transcript.last(stream)).rejects.toThrow(/is damaged/);
  await expect(transcript.attachments(stream)).rejects.toThrow(/is damaged/);
});

test("processes that claim a new stream at once each get an epoch", async () => {
  const { home } = project();
  const claimers = [1, 2, 3].map(() => fork(fixture("claimer.mjs"), [home], { execArgv: [] }));
  onTestFinished(() => claimers.map((child) => child.kill("SIGKILL")));
  for (let round = 0; round < 60; round += 1) {
    const answers = claimers.map((child) => child.send(`s${round}`) && once(child, "message"));
    expect((await Promise.all(answers)).map(([answer]) => answer).sort()).toEqual([1, 2, 3]);
  }
});

test("a read that fails says so, and does not blame the disk's free space", async () => {
  const app = project(undefined, { ".logos/sessions": "a file in the folder's place" });
  const { message } = await failure(new SqliteTranscript(app.home).list("session"));
  expect(message).toMatch(/^Cannot read .*sessions: .*A file is where a folder belongs/);
  expect(message).not.toMatch(/space/);
});
