// A stream's files may lose commits, as when a WAL is deleted or an old copy is put back.

import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { openTranscript } from "../../runtime/client/storage.ts";
import { importMirror } from "../../store/admin/import.ts";
import { verifyAll } from "../../store/admin/verify.ts";
import { takeNotices } from "../../store/home/notices.ts";
import { forkSession } from "../../store/session/fork.ts";
import { listRemovable, removeSession } from "../../store/session/remove.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { listAllStreams } from "../../store/stream/transcript.ts";
import { recordRemoval } from "../../store/system/removals.ts";
import { deployment } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { hasNats } from "../support/nats.ts";
import { callingModel, callsPrompt, expectFailure, project, root } from "../support/project.ts";
import { tableFile } from "../support/tables.ts";
import { startWorld } from "../support/world.ts";

async function all(transcript, stream) {
  const entries = [];
  for await (const page of transcript.read(stream)) entries.push(...page);
  return entries;
}

/** Returns a function that puts the file back as it is now. */
function keep(file) {
  const bytes = readFileSync(file);
  return () => writeFileSync(file, bytes);
}

/** Writes a stream with the entry "old", and then "a", "b" and "c" from a later writer. */
async function written(kind, name = "x") {
  const app = project({});
  const stream = { kind, name };
  const transcript = new SqliteTranscript(app.home, "process");
  const mirror = app.mirrorFile(name, kind);
  const table = tableFile(app.home, name, kind);
  const first = await transcript.claim(stream);
  await first.append([{ type: "old" }]);
  await first.close();
  await transcript.close();
  const [oldTable, oldMirror] = [keep(table), keep(mirror)];
  const second = await transcript.claim(stream);
  await second.append([{ type: "a" }]);
  await second.append([{ type: "b" }, { type: "c" }]);
  await second.close();
  await transcript.close();
  onTestFinished(() => transcript.close());
  const types = async () => (await all(transcript, stream)).map(({ type }) => type);
  return { app, stream, transcript, mirror, table, oldTable, oldMirror, types };
}

const uses = {
  claim: async (transcript, stream) => (await transcript.claim(stream)).close(),
  read: all,
  last: (transcript, stream) => transcript.last(stream),
  repair: (transcript, stream) => transcript.repair(stream),
};

describe.for(["session", "plugin", "assembly", "event"])("the table of a %s", (kind) => {
  test.for(Object.keys(uses))(
    "is made whole from its mirror by %s, which is said once",
    async (use) => {
      const { app, stream, transcript, oldTable, types } = await written(kind);
      oldTable();
      await uses[use](transcript, stream);
      expect(takeNotices(app.home)).toEqual([expect.stringMatching(/back to entry 2.*up to 5/)]);
      expect(await types()).toEqual(["stream", "old", "a", "b", "c", "recovered"]);
      expect(app.entries("x", undefined, kind)).toEqual(await all(transcript, stream));
      expect(takeNotices(app.home)).toEqual([]);
    },
  );
});

test("a mirror that an editor has made longer is written again from its table", async () => {
  const { stream, transcript, mirror } = await written("session");
  const whole = readFileSync(mirror, "utf8");
  writeFileSync(mirror, whole.replaceAll("\n", "\r\n"));
  await uses.claim(transcript, stream);
  expect(readFileSync(mirror, "utf8")).toBe(whole);
});

test("the mirrors that were set aside go with their stream, and no other's do", async () => {
  const { stream, transcript, mirror, table } = await written("session");
  writeFileSync(mirror, "junk", { flag: "a" });
  await transcript.repair(stream);
  await transcript.close();
  rmSync(table);
  await importMirror(transcript, readFileSync(mirror, "utf8"));
  writeFileSync(`${mirror}.y.jsonl.1.old`, "");
  expect(readdirSync(dirname(mirror)).join()).toMatch(/\d\.damaged.*\d\d\.old/);
  await transcript.remove(stream);
  expect(readdirSync(dirname(mirror)).filter((file) => file[0] === "x")).toEqual([
    "x.jsonl.y.jsonl.1.old",
  ]);
});

test("after an assembly is refused, no supervisor is said to have been killed", async () => {
  const { app, oldTable, oldMirror } = await written("assembly", "main");
  oldTable();
  oldMirror();
  expect((await app.logos("up", "--detach")).stderr).toMatch(/gone back in time/);
  expect((await app.logos("ps")).stderr).toMatch(/Logos is not running/);
});

const cutMirror = (mirror, text) => {
  const whole = readFileSync(mirror, "utf8");
  writeFileSync(mirror, whole.slice(0, whole.indexOf(text)));
};

const losses = {
  "its mirror is as old": ({ oldMirror }) => oldMirror(),
  "its mirror is gone": ({ mirror }) => rmSync(mirror),
  "its mirror lacks a commit": ({ mirror }) => cutMirror(mirror, '{"seq":4'),
  "its mirror is torn, and there is no mark": ({ app, mirror }) => {
    cutMirror(mirror, '"type":"c"');
    rmSync(join(app.home, "high-water"), { recursive: true });
  },
};

describe.for(["session", "plugin", "assembly"])("an old table of a %s", (kind) => {
  test.for(Object.keys(losses))("is refused if %s, until it is imported", async (loss) => {
    const place = await written(kind);
    const { stream, transcript, mirror } = place;
    const [{ id }] = await all(transcript, stream);
    place.oldTable();
    losses[loss](place);
    for (const use of Object.values(uses))
      await expect(use(transcript, stream)).rejects.toThrow(/gone back in time.*logos import/);

    await importMirror(transcript, readFileSync(mirror, "utf8"), { replace: true });
    await uses.claim(transcript, stream);
    expect(await place.types()).toContain("old");
    expect(await transcript.last(stream)).toMatchObject({
      type: "imported",
      id: expect.not.stringContaining(id),
    });
  });
});

test("a plugin whose files are all gone does not start empty, unless it was removed", async () => {
  const { app, stream, transcript } = await written("plugin");
  rmSync(join(app.home, "plugins"), { recursive: true });
  await expect(transcript.claim(stream)).rejects.toThrow(/lost both.*delete .*plugin-x/);
  await transcript.remove(stream);
  await uses.claim(transcript, stream);
});

test("a recovered swap does not give its plugin the env of the version before", async () => {
  const { stream, transcript, table } = await written("assembly");
  const commit = async (type, env) => {
    const writer = await transcript.claim(stream);
    await writer.append([{ type, name: "p" }], { attach: [["p", env]] });
    await writer.close();
  };
  await commit("mount", "test account");
  const oldTable = keep(table);
  await commit("swap", "real account");
  oldTable();
  const writer = await transcript.claim(stream);
  expect(await writer.attachment("p")).toBeUndefined();
  await writer.close();
});

test.for(long ? ["recovered", "refused"] : ["recovered"])(
  "a plugin that loses its WAL during an outward call is %s, and does not make it again",
  async (outcome) => {
    const world = await startWorld();
    const app = project({ model: callingModel, plugins: { effects: world.plugin() } });
    await app.json("call", "bump");
    const mirror = app.mirrorFile("effects", "plugin");
    const oldMirror = keep(mirror);
    const logos = await app.connect();
    await logos.call("bump", {});
    logos
      .session("s")
      .prompt(callsPrompt(["send", { hold: true }]))
      .catch(() => {});
    await world.run(3);
    await app.killAll();
    await logos.close();
    rmSync(join(app.home, "plugins/effects.sqlite-wal"));
    if (outcome === "refused") oldMirror();

    const { stderr } = await app.logos("up", "--detach");
    if (outcome === "recovered") {
      expect(stderr).toMatch(/warning: The table of the plugin "effects" had gone back/);
    } else {
      expect(stderr).toMatch(/"effects" has gone back in time/);
      expectFailure(await app.logos("verify"), 1, /1 of \d transcripts did not verify/);
      await app.logos("down");
      await app.json("import", "--replace", mirror);
    }
    await app.logos("resume", "s");
    expect(app.entries("s", "tool.result")).toMatchObject([{ error: { code: "outcome_unknown" } }]);
    expect(await app.json("call", "total")).toBe(outcome === "recovered" ? 2 : 1);
    expect(world.runs).toHaveLength(3);
    await app.expectVerified();
  },
);

describe.for(["SQLite", "JetStream"])("on %s, verify", (backEnd) => {
  const it = test.skipIf(backEnd === "JetStream" && !hasNats);

  /** Copies a home that a release wrote, and cuts the stream `short` before its first entry of `type`. */
  async function copyOfStoredHome(short?, type?) {
    const { home } = project();
    const stored = join(dirname(home), "stored");
    cpSync(join(root, "test/homes/format-1/home"), stored, { recursive: true });
    const from = new SqliteTranscript(stored);
    const cluster = backEnd === "JetStream" ? await deployment() : undefined;
    const transcript = openTranscript({ home, cluster, durability: "process" });
    onTestFinished(() => transcript.close());
    for (const stream of await listAllStreams(from)) {
      const entries = await all(from, stream);
      const end =
        stream.name === short ? entries.findIndex((each) => each.type === type) : undefined;
      if (stream.kind !== "event") await transcript.restore(stream, entries.slice(0, end));
    }
    const failures = async () => (await verifyAll(transcript)).filter(({ ok }) => !ok);
    return { stored, transcript, failures };
  }

  const subAgent = readdirSync(join(root, "test/homes/format-1/home/sessions"))
    .find((name) => /^chart\.\w+\.jsonl$/.test(name))
    .replace(".jsonl", "");

  it.for([
    ["done", "tool.call", /of the plugin "\w+" shows its call/],
    ["shop", "finished", /of the session "[\w.]+" shows its answer/],
    ["chart", "agent.call", new RegExp(`of the session "${subAgent}" shows its call`)],
    ["main", "mount", /a plugin that it never mounted/],
  ])("finds that %s has gone back to before a %s", async ([name, type, evidence]) => {
    const { failures } = await copyOfStoredHome(name, type);
    expect(await failures()).toMatchObject([{ name, error: expect.stringMatching(evidence) }]);
  });

  it("finds that a sub-agent is missing, unless its removal has begun", async () => {
    const { transcript, failures } = await copyOfStoredHome();
    const sessions = await listRemovable(transcript, "chart", true);
    await transcript.remove({ kind: "session", name: subAgent });
    expect(await failures()).toMatchObject([
      { name: subAgent, error: expect.stringMatching(/is missing.*"chart"/) },
    ]);
    await recordRemoval(transcript, { type: "removed", sessions });
    expect(await failures()).toEqual([]);
  });

  it("raises no alarm after a fork, a removal or an import of a mirror that lagged", async () => {
    const { stored, transcript, failures } = await copyOfStoredHome();
    expect(await failures()).toEqual([]);
    const start = (file) => readFileSync(join(stored, file), "utf8").split("\n", 2).join("\n");
    await forkSession(transcript, { from: "done", to: "early", at: 2 });
    await importMirror(transcript, start("sessions/undone.jsonl"), { name: "copy" });
    await removeSession(transcript, "chart", true);
    expect(await failures()).toEqual([]);
    for (const [kind, name, folder] of [
      ["session", "done", "sessions"],
      ["plugin", "shop", "plugins"],
      ["assembly", "main", "assembly"],
    ]) {
      await transcript.remove({ kind, name });
      await importMirror(transcript, start(`${folder}/${name}.jsonl`));
      expect(await failures()).toEqual([]);
    }
  });
});
