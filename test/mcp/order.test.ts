import { expect, test } from "vitest";
import { official, textOf } from "../support/mcp.ts";
import { mockServer } from "../support/mcp-mock.ts";
import { callingModel, failure, fixture, kill, makeCalls, project } from "../support/project.ts";

const writer = { command: process.execPath, args: [fixture("mcp-writer.mjs")] };

async function startWriter(settings = {}, config = {}) {
  const app = project({ ...config, mcpServers: { w: { ...writer, ...settings } } });
  const logos = await app.start();
  app.write("writes.txt", "");
  const notes = () => app.read("writes.txt").split("\n").slice(0, -1).join(" ");
  return {
    app,
    logos,
    notes,
    write: (name, args = {}, options?) => logos.call("w__write", { name, ...args }, options),
    /**
     * Returns the server's pid. This read is answered only after all earlier calls have arrived.
     */
    pid: async () => Number(textOf(await logos.call("w__pid"))),
    /** Waits until the server has noted exactly this, and empties its notes. */
    async expectNotes(expected) {
      await expect.poll(notes).toBe(expected);
      app.write("writes.txt", "");
    },
  };
}

test("the official servers keep every change of two sessions' replies", async () => {
  const memory = { ...official("memory"), env: { MEMORY_FILE_PATH: "${workspaceFolder}/m.jsonl" } };
  const mcpServers = { disk: official("filesystem", "."), memory };
  const app = project({ model: callingModel, mcpServers }, { "a.txt": "a0 b0" });
  const logos = await app.start();
  // Each edit finds its text only if the one before it has been made.
  const replyOf = (name) =>
    [0, 1, 2].flatMap((i) => [
      [
        "disk__edit_file",
        { path: app.path("a.txt"), edits: [{ oldText: name + i, newText: name + (i + 1) }] },
      ],
      [
        "memory__create_entities",
        { entities: [{ name: name + i, entityType: "x", observations: [] }] },
      ],
    ]);
  await Promise.all(["a", "b"].map((name) => makeCalls(logos.session(name), replyOf(name))));
  expect(app.read("a.txt")).toBe("a3 b3");
  expect(app.read("m.jsonl").match(/\b[ab]\d/g)).toHaveLength(6);
});

test("a queued call outlasts a kill and a swap, and one that is given up on never runs", async () => {
  const { app, logos, write, pid, expectNotes } = await startWriter();
  const killed = failure(write("killed", { held: true }));
  const stop = new AbortController();
  const cancelled = failure(write("cancelled", {}, { signal: stop.signal }));
  const queued = [write("one"), write("two")];
  const late = failure(write("late", {}, { timeoutMs: 1000 }));
  const server = await pid();
  await expectNotes("+killed");
  stop.abort();
  const message = expect.stringContaining("so it did not run");
  expect(await cancelled).toMatchObject({ code: "cancelled", message });
  expect(await late).toMatchObject({ code: "timeout", message });
  await kill(server);
  expect((await killed).code).toBe("outcome_unknown");
  expect((await Promise.all(queued)).map(textOf)).toEqual(["one", "two"]);
  await expectNotes("+one -one +two -two");

  // A swap waits for the calls that came before it, queued or not.
  const before = [write("old", { held: true }), write("three")];
  await expectNotes("+old");
  const swapping = logos.swap("w");
  const states = async () => (await app.processes()).map(({ state }) => state);
  await expect.poll(states).toContain("loaded");
  app.write("old", "");
  await Promise.all([swapping, ...before]);
  await expectNotes("-old +three -three");

  // A process that drains finishes the call that it has begun, and leaves the rest to the next.
  const calls = [write("last", { held: true }), write("four"), write("five")];
  await expectNotes("+last");
  await pid();
  process.kill(app.pidOf("w"), "SIGTERM");
  await expect.poll(states).toContain("draining");
  app.write("last", "");
  await Promise.all(calls);
  await expectNotes("-last +four -four +five -five");
  const [last, ...rest] = app.entries("w", "started", "plugin").slice(-3);
  expect(rest.map(({ epoch }) => epoch)).toEqual([last.epoch + 1, last.epoch + 1]);
  await app.expectVerified();
});

test("a cancelled call keeps its turn while the server works on it, and a crash blames no other", async () => {
  const { app, logos, write, pid, notes, expectNotes } = await startWriter();
  const stop = new AbortController();
  const cancelled = failure(write("slow", { held: true }, { signal: stop.signal }));
  const next = write("next");
  await expectNotes("+slow");
  stop.abort();
  expect((await cancelled).code).toBe("outcome_unknown");
  await pid();
  await pid();
  expect(notes()).toBe("cancelled");
  app.write("slow", "");
  await next;
  await expectNotes("cancelled -slow +next -next");

  const crashing = failure(logos.call("w__put", { name: "crash", crash: true }));
  const innocent = [write("one"), write("two")];
  expect((await crashing).message).toMatch(/ended the process of "w"/);
  await Promise.all(innocent);
  expect(
    notes()
      .replace(/ ?\+crash ?/g, " ")
      .split(/ +/)
      .join(" ")
      .trim(),
  ).toBe("+one -one +two -two");
});

test("maxConcurrentWrites lets that many calls overlap", async () => {
  const { app, write, pid, expectNotes } = await startWriter({ maxConcurrentWrites: 2 });
  const calls = ["a", "b", "c"].map((name) => write(name, { held: true }));
  await expectNotes("+a +b");
  await pid();
  app.write("b", "");
  await expectNotes("-b +c");
  for (const name of ["a", "c"]) app.write(name, "");
  await Promise.all(calls);
});

test("over HTTP the calls of one reply run in order, and another session does not wait", async () => {
  const [begun, waiting] = [[], []];
  const remote = await mockServer(({ args, answer }) => {
    begun.push(args.name);
    if (args.name === "first") waiting.push(answer);
    else answer();
  });
  const app = project({ model: callingModel, mcpServers: { far: { url: remote.url } } });
  const logos = await app.start();
  const replyOf = (...names) => names.map((name) => ["far__pay", { name }]);
  const turn = makeCalls(logos.session("a"), replyOf("first", "second", "third"));
  await expect.poll(() => begun).toEqual(["first"]);
  await makeCalls(logos.session("b"), replyOf("other"));
  waiting[0]();
  await turn;
  expect(begun).toEqual(["first", "other", "second", "third"]);
});
