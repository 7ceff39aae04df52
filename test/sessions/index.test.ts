import { readdirSync } from "node:fs";
import { join } from "node:path";
import Database from "better-sqlite3";
import { expect, onTestFinished, test } from "vitest";
import { Client } from "../../runtime/client/client.ts";
import { Home } from "../../supervision/local/home.ts";
import { chartProject, go, hourMs, nextEvent } from "../support/chart.ts";
import { callsPrompt, expectFailure } from "../support/project.ts";

const idsOf = (rows) => rows.map(({ id }) => id);

test("with the index dropped, timers still ring, search still finds, and no request runs twice", async () => {
  const { world, app, advanceClock, spawnWithClock } = await chartProject({
    durability: "process",
  });
  const logos = await app.start();
  const sender = async () => {
    const client = await Client.open({ home: new Home(app.home), hold: "none" });
    onTestFinished(() => client.close());
    return client;
  };
  const first = await sender();
  const bump = { op: "prompt", text: go("looping", { prompt: callsPrompt(["bump"]) }) };
  const args = { ...bump, origin: await first.readOrigin("long") };
  const resend = ({ sessionCaller }) => sessionCaller.call("long", "sender:1", args);
  const answer = await resend(first);
  // These are more requests than a harness keeps in memory.
  await Promise.all(Array.from({ length: 120 }, () => logos.session("long").prompt(go("saying"))));
  expect(await resend(first)).toEqual(answer);
  await logos
    .session("alarm")
    .send({ type: "prompt", text: go("snoozing", { ms: hourMs, by: "zebra" }) });
  const page = await logos.sessions({ limit: 1 });
  expect(page.sessions).toMatchObject([{ id: "alarm", turns: 1, wakesAt: expect.any(Number) }]);
  await first.close();
  await logos.close();

  const folder = join(app.home, "sessions");
  for (const file of readdirSync(folder).filter((name) => /^_shared-\d+\.sqlite$/.test(name))) {
    const db = new Database(join(folder, file));
    db.exec("DROP TABLE summaries; DROP TABLE said; DROP TABLE tags");
    db.close();
  }
  world.runs.length = 0;
  advanceClock(hourMs);
  expect((await spawnWithClock("up", "--detach").done).code).toBe(0);
  await world.run(1);
  const again = await app.connect();
  await nextEvent(again.session("alarm"), "result");
  expect(app.entries("alarm", "timer")).toHaveLength(1);
  expect(await resend(await sender())).toEqual(answer);
  expect(await again.call("total")).toBe(1);

  expect(idsOf(await app.json("sessions", "--search", "Zebra", "--no-parent"))).toEqual(["alarm"]);
  const rest = await app.json("sessions", "--cursor", page.next, "--since", "2020-01-01");
  expect(rest).toEqual({ sessions: [expect.objectContaining({ id: "long", turns: 121 })] });
  expectFailure(await app.logos("sessions", "--since", "today"), 2, /--since takes a time/);
  await app.expectVerified();
});
