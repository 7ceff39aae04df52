// first-web/ is the first release's examples/web, unchanged. It is a program that a user wrote against that
// release, so it must run against every later one.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { cpSync, mkdirSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { expect, onTestFinished, test } from "vitest";
import { kill, project, root, waitForExit } from "../support/project.ts";

test("the first release's web server still runs, and its client catches up after a kill", async () => {
  const app = project();
  cpSync(join(root, "test/release/first-web"), app.folder, { recursive: true });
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
