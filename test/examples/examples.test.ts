import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, symlinkSync } from "node:fs";
import { createInterface } from "node:readline";
import { expect, onTestFinished, test } from "vitest";
import { long } from "../support/long.ts";
import { kill, project, root, waitForExit } from "../support/project.ts";

async function example(name) {
  const app = project();
  expect((await app.logos("init", "--example", name)).code).toBe(0);
  return app;
}

test.runIf(long)(
  "the refund agent waits for a manager and its timer, pays once, and can be undone",
  async () => {
    const app = await example("refund");
    const asked = await app.logos("run", "Please refund A2", "--session", "r1");
    expect(asked.stdout).toBe("A manager has to approve that much.\n");
    expect((await app.logos("send", "r1", "approve")).stderr).toContain("waits for its timer");
    expect((await app.logos("resume", "r1")).stdout).toBe("The refund is on its way.\n");
    expect(app.read("bank.txt")).toBe("paid 900 for A2\n");
    await app.json("undo", "r1");
    expect(app.read("bank.txt")).toBe("paid 900 for A2\ncharged 900 again for A2\n");
  },
);

test("the planner answers from sub-agents that were all started together", async () => {
  const app = await example("planner");
  const { stdout } = await app.logos("run", "Rivers of Paris, Oslo and Cairo", "--session", "p");
  expect(stdout).toBe(
    "Paris is on the Seine.\nNothing was found for Oslo.\nCairo is on the Nile.\n",
  );
  const types = app.entries("p").flatMap(({ type }) => /^agent\.(.*)/.exec(type)?.[1] ?? []);
  expect(types).toEqual(["call", "call", "call", "result", "result", "result"]);
});

test("the web server's client catches up with no gap or repeat after the server is killed", async () => {
  const app = await example("web");
  mkdirSync(app.path("node_modules"));
  symlinkSync(root, app.path("node_modules/logos-harness"));
  const serve = async () => {
    const server = spawn(process.execPath, ["server.mjs", "0"], { cwd: app.folder });
    onTestFinished(() => server.kill("SIGKILL"));
    const [origin] = await once(createInterface({ input: server.stdout }), "line");
    return { server, origin, url: `${origin}/sessions/tea` };
  };
  const read = async (url, after, last) => {
    const events = [];
    const { body } = await fetch(url, { headers: { "last-event-id": String(after) } });
    let text = "";
    for await (const chunk of body.pipeThrough(new TextDecoderStream())) {
      const messages = (text + chunk).split("\n\n");
      text = messages.pop();
      for (const [, id, data] of messages.map(
        (each) => /^id: (\d+)\ndata: (.*)/.exec(each) ?? [],
      )) {
        if (data) events.push({ id: Number(id), ...JSON.parse(data) });
        if (events.at(-1)?.type === last) return events;
      }
    }
  };

  const first = await serve();
  const elsewhere = { method: "POST", body: "Tea", headers: { origin: "http://elsewhere.test" } };
  expect((await fetch(first.url, elsewhere)).status).toBe(403);
  expect(await (await fetch(first.origin)).text()).toContain("EventSource");
  fetch(first.url, { method: "POST", body: "Tea, please" }).catch(() => {});
  const before = await read(first.url, 0, "call");
  const supervisor = app.pidOf("supervisor");
  await kill(first.server.pid);
  await waitForExit(supervisor);
  expect(app.entries("tea", "turn.end")).toEqual([]);

  const { url, server } = await serve();
  const all = [...before, ...(await read(url, before.at(-1).id, "end"))];
  expect(all).toEqual(await read(url, 0, "end"));
  expect(all.flatMap(({ type, result }) => (type === "result" ? result : []))).toEqual([1, 2, 3]);
  expect(all.at(-2)).toMatchObject({ type: "reply", text: "That makes 3 in all." });
  server.kill("SIGINT");
  expect(await once(server, "exit")).toEqual([0, null]);
});
