import {
  closeSync,
  openSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
  writeSync,
} from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { extendDigest } from "../../store/session/checkpoint/format.ts";
import { checkpointOf } from "../../store/session/checkpoint/saver.ts";
import { loadWholeSession } from "../../store/session/load.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { long } from "../support/long.ts";
import { callingModel, expectFailure, makeCalls, project } from "../support/project.ts";
import { neighboursOf, tableFile, withDatabase } from "../support/tables.ts";

const [neighbour, third] = neighboursOf("s", 2);
const plugin = `export default { state: { n: 0 }, tools: {
  bump: { effect: "state", run: (_, ctx) => ++ctx.state.n },
  fetch: { effect: "outward", compensate() {}, run: () => ({ page: "needle" + "é".repeat(5e6) }) } } };`;

async function homeWith(sessions, call = "bump") {
  const app = project({ model: callingModel, plugins: { p: "p.mjs" } }, { "p.mjs": plugin });
  const logos = await app.start();
  for (const name of sessions) await makeCalls(logos.session(name), [call]);
  return { app, logos };
}

async function failures(app, ...flags) {
  const verdicts = JSON.parse((await app.logos("verify", "--json", ...flags)).stdout);
  return Object.fromEntries(
    verdicts.flatMap(({ ok, name, advice }) => (ok ? [] : [[name, advice]])),
  );
}

test("verify advises on each kind of damage, and --repair makes only the safe repairs", async () => {
  const { app, logos } = await homeWith(["s", neighbour, third]);
  expectFailure(await app.logos("verify", "--repair"), 1, /Stop it first/);
  await logos.close();

  const transcript = new SqliteTranscript(app.home);
  const { state } = await loadWholeSession(transcript, third);
  const text = checkpointOf(state).text.slice(43).replace('"turnCount":1', '"turnCount":7');
  const writer = await transcript.claim(state.stream);
  await writer.saveCheckpoint(extendDigest("", text) + text);
  await Promise.all([writer.close(), transcript.close()]);
  withDatabase(tableFile(app.home, "s"), (db) =>
    db.exec(`DROP TRIGGER entries_no_update;
      UPDATE entries SET line = replace(line, 'bump', 'dump')
      WHERE line LIKE '%"type":"prompt"%' AND id >> 32 IN (SELECT key FROM streams WHERE name != '${third}')`),
  );
  const lines = readFileSync(app.mirrorFile(neighbour), "utf8").split("\n");
  writeFileSync(app.mirrorFile(neighbour), `${lines[0]}\n`);
  writeFileSync(tableFile(app.home, "p", "plugin"), "not a table");

  expect(await failures(app)).toEqual({
    s: expect.stringMatching(/--repair` to restore it from its mirror/),
    p: expect.stringMatching(/--repair` to restore it from its mirror/),
    [third]: expect.stringMatching(/--repair` to discard the checkpoint/),
    [neighbour]: expect.stringMatching(
      /mirror cannot restore it: it ends at entry 1.*import --replace/,
    ),
  });
  expect(Object.keys(await failures(app, "--repair"))).toEqual([neighbour]);
  expectFailure(await app.logos("import", "--replace", app.mirrorFile("s")), 2, /already exists/);
  await app.json("import", "--replace", app.mirrorFile(neighbour));
  await app.expectVerified();
  expect(await app.json("call", "bump")).toBe(4);
});

test("a shared file with a damaged index is written again, and its sessions stay as they were", async () => {
  const { app, logos } = await homeWith(["s", neighbour]);
  await logos.close();
  const file = tableFile(app.home, "s");
  const page = withDatabase(file, (db) =>
    db.prepare("SELECT rootpage FROM sqlite_schema WHERE name = 'by_time'").pluck().get(),
  );
  const fd = openSync(file, "r+");
  writeSync(fd, Buffer.alloc(4096, 0xff), 0, 4096, (page - 1) * 4096);
  closeSync(fd);
  const before = app.entries("s");

  expect(Object.values(await failures(app))).toEqual([
    expect.stringMatching(/write the file again/),
  ]);
  expect(await app.json("sessions")).toHaveLength(2);
  expect(await failures(app, "--repair")).toEqual({});
  expect(await app.json("log", "s")).toEqual(before);
  expect(await app.json("sessions", "--search", "bump")).toHaveLength(2);
  expect(readdirSync(join(app.home, "damaged"))).toHaveLength(1);
});

test.runIf(long)(
  "a result of 10 MB is stored once, is given whole, and goes with its last user",
  async () => {
    const { app, logos } = await homeWith(["s"], "fetch");
    await logos.session("s").fork({ as: "copy" });
    await logos.close();
    const isWhole = (entries) =>
      entries.find(({ type }) => type === "tool.result").result.page.length === 5e6 + 6;
    const files = readdirSync(app.home, { recursive: true, withFileTypes: true }).filter((each) =>
      each.isFile(),
    );
    const sizes = files.map((each) => readFileSync(join(each.parentPath, each.name)).length);
    expect(sizes.filter((size) => size > 2e6)).toEqual([1e7 + 8]);
    expect(isWhole(await app.json("log", "copy"))).toBe(true);

    const other = project({}, { "lone.jsonl": readFileSync(app.mirrorFile("s")) });
    expectFailure(await other.logos("import", "lone.jsonl"), 1, /blob.*is missing.*logos export/);
    other.write("s.jsonl", (await app.logos("export", "s")).stdout);
    expectFailure(await app.logos("export", "s", "--out", "logos.json"), 2, /already exists/);
    await other.json("import", "s.jsonl");
    expect(isWhole(await other.json("log", "s"))).toBe(true);
    await other.json("import", app.mirrorFile("s"), "--as", "beside");

    const blobs = () => readdirSync(join(other.home, "blobs")).filter((name) => name !== "pending");
    await other.json("rm", "s");
    const [blob] = blobs();
    await other.expectVerified();
    await other.json("rm", "beside");
    expect([blob.length, blobs()]).toEqual([64, []]);
    rmSync(join(app.home, "blobs", blob));
    expect(await failures(app)).toMatchObject({
      s: expect.stringMatching(/blob.*Restore a backup/),
    });
  },
);

test("a mirror whose keys were sorted is refused, and the cause is named", async () => {
  const mirror = readFileSync(
    join(import.meta.dirname, "../homes/format-1/home/sessions/done.jsonl"),
    "utf8",
  );
  const sorted = (_, value) =>
    value?.constructor === Object ? Object.fromEntries(Object.entries(value).sort()) : value;
  const lines = mirror
    .trim()
    .split("\n")
    .map((line) => JSON.stringify(JSON.parse(line), sorted, 2));
  const app = project({}, { "sorted.jsonl": lines.join("\n") });
  expectFailure(
    await app.logos("import", "sorted.jsonl"),
    1,
    /keys have been sorted, as by `jq -S`/,
  );
});
