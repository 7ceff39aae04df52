import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, existsSync, readdirSync, readFileSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import Database from "better-sqlite3";
import { describe, expect, onTestFinished, test } from "vitest";
import { Nats } from "../../protocol/nats/nats.ts";
import { SqliteTranscript } from "../../store/sqlite/transcript.ts";
import { formatVersion } from "../../store/stream/format.ts";
import { listAllStreams } from "../../store/stream/transcript.ts";
import { Home } from "../../supervision/local/home.ts";
import { deployment, forbidDeletion } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { hasNats } from "../support/nats.ts";
import { expectFailure, fixture, project, root } from "../support/project.ts";
import { readAll, withDatabase } from "../support/tables.ts";

const homes = join(root, "test/homes");
const released = readdirSync(homes).filter((name) => name.startsWith("format-"));

// A format's home is stored when the format is released, so the present one may have none yet.
test("there is a stored home in every earlier format", () => {
  for (let format = 1; format < formatVersion; format += 1)
    expect(released).toContain(`format-${format}`);
});

const tablesIn = (folder) =>
  readdirSync(folder, { recursive: true })
    .filter((file) => file.endsWith(".sqlite"))
    .map((file) => join(folder, file));
const formatOf = (file) => withDatabase(file, (db) => db.pragma("user_version", { simple: true }));

async function entriesIn(home) {
  const transcript = new SqliteTranscript(home);
  const streams = [];
  for (const stream of await listAllStreams(transcript))
    streams.push([
      await readAll(transcript, stream),
      (await transcript.attachments(stream)).sort(),
    ]);
  return streams;
}

describe.for(released)("the home of %s", (name) => {
  function open() {
    const app = project();
    cpSync(join(homes, name), app.folder, { recursive: true });
    renameSync(app.path("home"), app.home);
    return app;
  }
  const states = async (app) =>
    Object.fromEntries((await app.json("sessions")).map(({ id, state }) => [id, state]));

  async function expectWorking(app) {
    await app.expectVerified();
    expect(await states(app)).toMatchObject({
      done: "idle",
      undone: "idle",
      fork: "idle",
      chart: "waiting",
      asking: "waiting",
      reserving: "unfinished",
      paying: "unfinished",
    });
    const before = app.read("world.txt");
    const since = () => app.read("world.txt").slice(before.length).split("\n").slice(0, -1);

    await app.json("resume", "chart", "--config", "chart.json");
    const logos = await app.start();
    expect((await logos.session("reserving").resume()).text).toBe("Done.");
    expect((await logos.session("paying").resume()).text).toContain("outcome_unknown");
    expect((await logos.session("asking").approve()).text).toBe("Done.");
    expect(since()).toEqual(["release reserving", "reserve reserving", "ship asking"]);
    expect(await logos.call("counts")).toMatchObject({ done: 1, chart: 1, reserving: 1 });

    expect(app.read("workspace/done.txt")).toBe("done");
    expect((await logos.session("done").undo()).undone).toHaveLength(4);
    expect(since().slice(3)).toEqual(["refund done", "release done"]);
    expect(existsSync(app.path("workspace/done.txt"))).toBe(false);
    await logos.session("chart").undo();
    expect(await logos.call("counts")).toEqual({ reserving: 1, paying: 1 });

    expect((await logos.session("fork").prompt("count")).text).toBe("Done.");
    await logos.unmount("shop");
    expect(existsSync(app.path("sign"))).toBe(false);
    await logos.close();
    await app.expectVerified();
  }

  test("verifies, resumes and is undone", () => expectWorking(open()));

  test("is not changed by reading it", async () => {
    const app = open();
    const stored = () => tablesIn(app.home).map((file) => [file, readFileSync(file, "hex")]);
    const before = stored();
    for (const command of ["sessions --search done", "log done", "verify", "export done"])
      expect((await app.logos(...command.split(" "))).code).toBe(0);
    expect(stored()).toEqual(before);
  });

  test("loses nothing if its upgrade is killed step by step", async () => {
    const app = open();
    const whole = await entriesIn(app.home);
    const assembly = join(app.home, "assembly/main.sqlite");
    app.write("steps", "");
    // The stride is odd, so that kills fall both before and after commits.
    const args = [fixture("upgrade.mjs"), app.home, app.path("steps"), long ? "1" : "5"];
    for (;;) {
      const child = spawn(process.execPath, args, { stdio: "inherit" });
      const [code, signal] = await once(child, "exit");
      if (code === 0) break;
      expect(signal).toBe("SIGKILL");
      expect(await entriesIn(app.home)).toEqual(whole);
      // The first release refuses a home whose assembly is in a later format.
      if (!app.read("steps").endsWith("main.sqlite\n"))
        expect(formatOf(assembly)).toBe(formatVersion);
    }
    expect(app.read("steps").split("\n").length).toBeGreaterThan(40);
    expect(tablesIn(join(app.home, "sessions")).join()).not.toMatch(/\/[a-z][\w.]*\.sqlite/);
    await expectWorking(app);
  });

  test.skipIf(!hasNats)(
    "verifies, resumes and is undone in a cluster that the release wrote",
    async () => {
      const [app, cluster] = [open(), await deployment()];
      rmSync(app.home, { recursive: true });
      for (const file of ["logos.json", "chart.json"])
        app.write(file, JSON.stringify({ ...JSON.parse(app.read(file)), cluster }));
      const nats = await Nats.connect(cluster);
      onTestFinished(() => nats.close());
      await forbidDeletion(nats);
      for (const { subject, data } of JSON.parse(app.read("cluster.json")))
        await nats.jetstream.publish(nats.subject(subject), data);
      const description = async () =>
        (await nats.manager.streams.info(nats.nameOf("transcript"))).config.description;
      new Home(app.home).create();
      new Home(app.home).writeCluster(cluster);
      expect(await states(app)).toMatchObject({ done: "idle" });
      expect(await description()).toBe("Logos, format 1");
      await expectWorking(app);
      expect(await description()).toBe(`Logos, format ${formatVersion}`);
    },
  );

  test("is refused, and left as it is, if it says that it is from a later version", async () => {
    const app = open();
    const table = join(app.home, "sessions/done.sqlite");
    const database = new Database(table);
    database.pragma(`user_version = ${formatVersion + 1}`);
    database.close();
    const stored = () => [table, app.mirrorFile("done")].map((file) => readFileSync(file, "hex"));
    const before = stored();
    expect(await states(app)).toMatchObject({ done: "unreadable", fork: "idle" });
    for (const command of ["run Go --session done", "verify done", "undo done", "rm done --force"])
      expectFailure(await app.logos(...command.split(" ")), 1, /is in format \d+.*Upgrade Logos/);
    expect(stored()).toEqual(before);
  });

  test("has mirrors that can be imported", async () => {
    const app = project();
    for (const file of ["sessions/done.jsonl", "plugins/shop.jsonl"])
      await app.json("import", join(homes, name, "home", file));
    expect(await states(app)).toEqual({ done: "idle" });
    await app.expectVerified();
  });
});
