import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import Database from "better-sqlite3";
import { beforeAll, expect, test } from "vitest";
import { long } from "../support/long.ts";
import { calling, expectFailure, fixture, Project, project, scripted } from "../support/project.ts";
import { tableFile } from "../support/tables.ts";
import { startWorld } from "../support/world.ts";

const config = {
  model: scripted(calling("double", { n: 2 }), "Four.", "Still four."),
  plugins: { awkward: fixture("awkward.mjs") },
};

let recorded;
beforeAll(async () => {
  const app = new Project(config);
  await app.json("run", "Double two", "--session", "s");
  recorded = app.entries("s");
  await app.remove();
});

const jsonl = (entries) => entries.map((entry) => `${JSON.stringify(entry)}\n`).join("");
const changing = (type, change) => (entries) =>
  entries.map((entry) => (entry.type === type ? { ...entry, ...change } : entry));

test.for([
  ["I1", "a reply outside any turn", changing("prompt", { type: "unknown" })],
  ["I2", "a missing entry", (entries) => entries.toSpliced(3, 1)],
  ["I2", "a replaced writer's entry", changing("prompt", { epoch: 7 })],
  ["I3", "a call with no result", changing("tool.result", { type: "unknown" })],
  ["I3", "a result with no call", changing("tool.call", { type: "unknown" })],
  ["I4", "an edited result", changing("tool.result", { result: 5 })],
  ["I4", "an edited prompt", changing("prompt", { text: "Halve two" })],
])("%s is broken by %s, and nothing is imported", async ([invariant, , tamper]) => {
  const app = project(config, { "s.jsonl": jsonl(tamper(recorded)) });
  expectFailure(
    await app.logos("import", "s.jsonl"),
    1,
    new RegExp(`breaks ${invariant} at entry`),
  );
  expect(await app.json("sessions")).toEqual([]);
});

test("a table that was tampered with is refused by every replay, and its mirror is kept", async () => {
  const app = project(config, { "s.jsonl": jsonl(recorded) });
  await app.json("import", "s.jsonl");
  const db = new Database(tableFile(app.home, "s"));
  db.exec("DROP TRIGGER entries_no_update");
  db.exec("UPDATE entries SET line = replace(line, 'Double two', 'Double ten')");
  db.close();

  expectFailure(await app.logos("run", "Again", "--session", "s"), 1, /breaks I4/);
  expectFailure(await app.logos("log", "s"), 1, /breaks I4/);
  expectFailure(await app.logos("verify"), 1, /1 of 5 transcripts did not verify/);
  expect(await app.json("sessions")).toMatchObject([{ state: "damaged" }]);
  expect(app.entries("s", "prompt")).toMatchObject([{ text: "Double two" }]);
});

test("an entry of an unknown type is kept and skipped", async () => {
  const { seq, at, epoch } = recorded.at(-1);
  const foreign = { seq: seq + 1, at, epoch, type: "removed-plugin.mark", data: [1] };
  const app = project(config, { "s.jsonl": jsonl([...recorded, foreign]) });
  await app.json("import", "s.jsonl", "--as", "copy");
  expect((await app.logos("run", "Again", "--session", "copy")).stdout).toBe("Still four.\n");
  expect(await app.json("log", "copy")).toContainEqual(foreign);
});

test("an import replaces no session, and leaves out a commit that was cut short", async () => {
  const app = project(config, {
    "s.jsonl": jsonl(recorded),
    "torn.jsonl": jsonl(recorded).slice(0, -9),
  });
  await app.json("import", "s.jsonl");
  expectFailure(await app.logos("import", "torn.jsonl"), 2, /already exists.*--as/);
  const { stderr } = await app.logos("import", "torn.jsonl", "--as", "torn");
  expect(stderr).toMatch(/ends in the middle of a commit/);
  expect((await app.logos("resume", "torn")).stdout).toBe("Four.\n");
  await app.expectVerified();
});

test("a lost table is restored from a mirror that lagged, and no effect is repeated", async () => {
  const world = await startWorld();
  const model = scripted(calling("send"), "Sent.");
  const app = project({ model, plugins: { effects: world.plugin() } });
  await app.json("run", "Send", "--session", "s");
  const entries = app.entries("s");
  const lagging = entries.slice(
    0,
    entries.findIndex(({ type }) => type === "tool.result"),
  );
  writeFileSync(app.mirrorFile("s"), jsonl(lagging));
  rmSync(tableFile(app.home, "s"));

  expectFailure(await app.logos("run", "More", "--session", "s"), 1, /is lost.*logos import/);
  expect(readFileSync(app.mirrorFile("s"), "utf8")).toBe(jsonl(lagging));
  await app.json("import", app.mirrorFile("s"));
  expectFailure(await app.logos("run", "More", "--session", "s"), 1, /on hold: it was imported/);
  expect((await app.logos("resume", "s")).stdout).toBe("Sent.\n");
  expect(world.runs).toHaveLength(1);
  await app.expectVerified();
});

test.runIf(long)("a plugin's state is restored from its mirror", async () => {
  const world = await startWorld();
  const app = project({ plugins: { effects: world.plugin() } });
  await app.json("call", "bump");
  rmSync(join(app.home, "plugins/effects.sqlite"));
  expectFailure(await app.logos("call", "bump"), 1, /is lost.*logos import/);
  await app.json("import", app.mirrorFile("effects", "plugin"));
  expect(await app.json("call", "bump")).toBe(2);
});
