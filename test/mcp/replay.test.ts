import { expect, test } from "vitest";
import { deployment, machine } from "../support/cluster.ts";
import { long } from "../support/long.ts";
import { runsOf, server, textOf } from "../support/mcp.ts";
import { hasNats } from "../support/nats.ts";
import { callingModel, failure, kill, makeCalls, project, withSpare } from "../support/project.ts";

const counter = (more = {}) =>
  server({ restore: "replay", tools: { mail: { effect: "outward" } }, ...more });

test("a counter that lives in a server's memory is exact over many kills", async () => {
  const app = project({ ...withSpare, mcpServers: { c: counter() }, limits: { callDeaths: 100 } });
  const logos = await app.start();
  await logos.call("c__mail");
  const answers = [];
  let killing = true;
  const add = async () => {
    while (killing) answers.push(Number(textOf(await logos.call("c__add"))));
  };
  const adding = Promise.all([add(), add(), add()]);
  for (let kills = 0; kills < (long ? 20 : 5); kills += 1) {
    const before = answers.length;
    await expect.poll(() => answers.length, { interval: 1 }).toBeGreaterThan(before + 3);
    // Kill the server, or every fourth time the process that bridges it.
    await kill(kills % 4 === 3 ? app.pidOf("c") : runsOf(app, "start").at(-1));
    await expect.poll(() => runsOf(app, "start")).toHaveLength(kills + 2);
  }
  killing = false;
  await adding;
  expect(answers.toSorted((a, b) => a - b)).toEqual(answers.map((_, i) => i + 1));
  expect(textOf(await logos.call("c__count"))).toBe(String(answers.length));
  expect(runsOf(app, "mail")).toHaveLength(1);
  await app.expectVerified();
});

test("a call that failed is replayed, and one that was given up on or undone is not", async () => {
  const app = project({ model: callingModel, mcpServers: { c: counter() } });
  const logos = await app.start();
  const count = async () => textOf(await logos.call("c__count"));
  await failure(logos.call("c__add", { fail: true }));
  await failure(logos.call("c__add", { hang: true }, { timeoutMs: 300 }));
  expect(textOf(await logos.call("c__add"))).toBe("2");
  const session = logos.session("s");
  expect((await makeCalls(session, ["c__add"], ["c__add"])).results).toEqual(["3", "4"]);
  await logos.swap("c");
  expect(await count()).toBe("4");
  expect((await session.undo()).undone).toHaveLength(2);
  expect(await count()).toBe("2");
});

test("a replay that goes differently fails the server, until its generation is raised", async () => {
  const app = project({ mcpServers: { c: counter(), plain: server() } });
  const logos = await app.start();
  for (const name of ["c__add", "c__roll", "plain__add"]) await logos.call(name);
  for (const name of ["c", "plain"]) await kill(app.pidOf(name));
  expect((await failure(logos.call("c__count"))).message).toMatch(
    /went differently at call 2 of 2, roll {}.\nRecorded: "You rolled 0.\d+"\nReplayed: "You rolled 0.\d+"/,
  );
  expect((await app.row("c")).state).toBe("failed");
  expect(textOf(await logos.call("plain__count"))).toBe("0");
  await logos.swap("c", { mcp: counter({ generation: 2 }) });
  expect(textOf(await logos.call("c__add"))).toBe("1");
});

test("a rebuild cuts off no other call, and a read sees nothing that was given up on", async () => {
  const app = project({ mcpServers: { c: counter({ maxConcurrentWrites: 2 }) } });
  const logos = await app.start();
  const mailing = logos.call("c__mail", { until: "gate" });
  const stop = new AbortController();
  const adding = failure(logos.call("c__add", { hang: true }, { signal: stop.signal }));
  await expect.poll(() => runsOf(app, "add")).toHaveLength(1);
  const counting = logos.call("c__count");
  stop.abort();
  await adding;
  await expect.poll(() => runsOf(app, "cancelled")).toHaveLength(1);
  app.write("gate", "");
  expect((await Promise.all([mailing, counting])).map(textOf)).toEqual(["sent", "0"]);
});

test.skipIf(!long || !hasNats)(
  "a read beside a write restarts nothing, though a commit is slow",
  async () => {
    // On a cluster a commit is a round trip to NATS, which takes many ticks.
    const config = { mcpServers: { c: counter() } };
    const app = machine("a", await deployment(), config);
    const logos = await app.connect();
    for (let round = 1; round <= 5; round += 1) {
      const answers = await Promise.all([logos.call("c__add"), logos.call("c__count")]);
      expect(textOf(answers[0])).toBe(String(round));
    }
    expect([runsOf(app, "start").length, runsOf(app, "add").length]).toEqual([1, 5]);
  },
);
