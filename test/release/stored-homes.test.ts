import { cpSync, existsSync, readdirSync, readFileSync, renameSync } from "node:fs";
import { join } from "node:path";
import Database from "better-sqlite3";
import { describe, expect, test } from "vitest";
import { formatVersion } from "../../store/stream/format.ts";
import { expectFailure, project, root } from "../support/project.ts";

const homes = join(root, "test/homes");
const released = readdirSync(homes).filter((name) => name.startsWith("format-"));

// A format's home is stored when the format is released, so the present one may have none yet.
test("there is a stored home in every earlier format", () => {
  for (let format = 1; format < formatVersion; format += 1)
    expect(released).toContain(`format-${format}`);
});

describe.for(released)("the home of %s", (name) => {
  function open() {
    const app = project();
    cpSync(join(homes, name), app.folder, { recursive: true });
    renameSync(app.path("home"), app.home);
    return app;
  }
  const states = async (app) =>
    Object.fromEntries((await app.json("sessions")).map(({ id, state }) => [id, state]));

  test("verifies, resumes and is undone", async () => {
    const app = open();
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
  });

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
