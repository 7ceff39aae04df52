import { join } from "node:path";
import Database from "better-sqlite3";
import fc from "fast-check";
import { expect, test } from "vitest";
import { expectFailure, kill, project, scripted, startLoneNode } from "../support/project.ts";
import { connectWithHello, registerRaw, rowOf, tableOf } from "../support/raw-node.ts";

const recorded = (app, name = "observer") =>
  app.entries(name, "supply", "event").map(({ event }) => event);
const caughtUp = (app, seq, name) =>
  expect.poll(() => recorded(app, name).at(-1)?.seq).toBeGreaterThanOrEqual(seq);

async function system(config = {}) {
  const app = project(config);
  return { app, logos: await app.start() };
}

test("two observers record one sequence over 30 rounds of churn among 50 providers", async () => {
  const { app } = await system();
  startLoneNode({ kind: "observer", name: "second", replacement: false, home: app.home });
  await expect.poll(() => rowOf(app, "second")).toBeDefined();

  const witness = await connectWithHello(app);
  const living = new Map();
  const toggle = async (n) => {
    const id = `p${n}`;
    const from = witness.received.length;
    if (!living.has(id)) {
      // Some tool names are shared, so that bindings move as well.
      const provides = [id, `shared${n % 5}`].map((name) => ({ name, effect: "read" }));
      return living.set(id, await registerRaw(app, id, { provides }));
    }
    living.get(id).end();
    living.delete(id);
    await witness.find((event) => event.type === "offline" && event.id === id, from);
  };
  const everyone = [...Array(50).keys()];
  const rounds = fc.sample(fc.shuffledSubarray(everyone, { minLength: 15 }), {
    seed: 1,
    numRuns: 30,
  });
  for (const round of [everyone, ...rounds]) await Promise.all(round.map(toggle));

  const final = await tableOf(app);
  for (const name of ["observer", "second"]) await caughtUp(app, final.seq, name);
  expect(recorded(app, "second")).toEqual(recorded(app));
  const churn = recorded(app).filter((event) => /^p\d/.test(event.id ?? event.node?.id));
  expect(churn).toHaveLength(50 + rounds.flat().length);

  const rebuilt = await app.json("events", "--table");
  expect(rebuilt).toEqual(final.nodes);
  expect(
    rebuilt
      .map(({ id }) => id)
      .filter((id) => /^p\d/.test(id))
      .sort(),
  ).toEqual([...living.keys()].sort());
  await app.expectVerified();
});

test("a killed observer's successor records what happened meanwhile", async () => {
  const { app } = await system();
  const witness = await connectWithHello(app);
  const { pid } = await rowOf(app, "observer");
  process.kill(pid, "SIGSTOP");
  (await registerRaw(app, "unseen")).end();
  await witness.find(({ id }) => id === "unseen");
  await kill(pid);
  const { seq } = await witness.find(({ node }) => node?.id === "observer");
  await caughtUp(app, seq);
  const received = witness.all("online", "offline");
  expect(recorded(app).slice(-received.length)).toEqual(received);
  await app.expectVerified();
});

test("`events --follow` shows comings, deaths and broadcasts as they happen", async () => {
  const { app, logos } = await system({ model: scripted("A private answer.") });
  const follower = app.spawn(["events", "--follow"]);
  await follower.waitForOutput("stdout", "model (tool) logos:model");
  await logos.session("s").prompt("A private question");
  await app.kill("model");
  await follower.waitForOutput("stdout", '{"id":"model","death":"was killed by SIGKILL"}');
  logos.publish("weather", "x".repeat(5000));
  logos.publish("weather", "rain\u001b[2J");
  await follower.waitForOutput("stdout", "rain\\u001b[2J");
  follower.child.kill("SIGINT");

  const { code, stdout } = await follower.done;
  expect(code).toBe(0);
  expect(stdout).toMatch(
    /online +worker:1.*offline +model.*weather from client:\w+: \(5002 bytes\)/s,
  );
  expect(stdout).not.toMatch(/private|broadcast +session/);
});

test("`verify` finds a hole in the event stream", async () => {
  const { app, logos } = await system();
  await logos.close();
  const entries = app.entries("observer", undefined, "event");
  const hole = entries.findIndex(({ event }) => event?.type === "online");
  const db = new Database(join(app.home, "events/observer.sqlite"));
  db.exec("DROP TRIGGER entries_no_update");
  db.exec(
    `UPDATE entries SET line = replace(line, '"supply"', '"other"') WHERE id & 0xffffffff = ${hole + 1}`,
  );
  db.close();
  const verdict = await app.logos("verify");
  expect(verdict.stdout).toMatch(/FAILED +event observer: .*breaks E3/);
  expectFailure(verdict, 1, /did not verify/);
});
