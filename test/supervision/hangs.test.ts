import { expect, test } from "vitest";
import { has, languages, peerIn } from "../support/languages.ts";
import { long } from "../support/long.ts";
import {
  callingModel,
  failure,
  isRunning,
  makeCalls,
  project,
  waitForExit,
} from "../support/project.ts";
import { unruly } from "../support/unruly.ts";
import { startWorld } from "../support/world.ts";

const hungMs = 1000;
const supervision = { hungMs, spares: 1 };

test.for(languages)(
  "a frozen %s plugin is replaced, and its call is answered",
  async (language, t) => {
    if (!has[language]) t.skip();
    const world = await startWorld();
    const app = project({ plugins: { peer: peerIn(language, world) }, supervision });
    const logos = await app.start();
    const call = logos.call("put", { hold: true });
    const { pid, key } = await world.run(1);
    process.kill(pid, "SIGSTOP");
    const again = await world.run(2);
    expect(isRunning(pid)).toBe(false);
    expect(again.key).toBe(key);
    again.release();
    expect(await call).toBe("put done");
    expect((await app.logos("logs", "peer")).stdout).toContain("was frozen for 1 s");
  },
);

test("a frozen harness, router, model and supervisor are each replaced during a turn", async () => {
  const world = await startWorld();
  const app = project({ model: callingModel, plugins: { effects: world.plugin() }, supervision });
  const logos = await app.start();
  const victims = ["session:s", "router", "model", "supervisor"];
  const turn = makeCalls(logos.session("s"), ...victims.map(() => ["send", { hold: true }]));
  for (const [n, victim] of victims.entries()) {
    const sending = await world.run(n + 1);
    const { pid } = await app.row(victim);
    process.kill(pid, "SIGSTOP");
    await waitForExit(pid);
    sending.release();
  }
  expect((await turn).results).toEqual(victims.map(() => "send done"));
  expect(world.runs).toHaveLength(victims.length);
});

test("a tool that spins is killed, until its call is failed", async () => {
  const app = project({ plugins: { a: unruly("a", { hungMs }) }, limits: { callDeaths: 3 } });
  const logos = await app.start();
  const pid = await logos.call("a_pid");
  // The tool waits before it spins, as if a busy machine gave it little CPU time.
  const { code, message } = await failure(logos.call("a_spin", { afterMs: 1.5 * hungMs }));
  expect([code, message]).toEqual(["provider_failed", expect.stringContaining('"a" 3 times')]);
  expect(await logos.call("a_pid")).not.toBe(pid);
  expect(isRunning(pid)).toBe(false);
  expect((await app.logos("logs", "a")).stdout).toContain("computed for 1 s without answering");
});

test.runIf(has.python)("a Python thread that spins is killed once its call is over", async () => {
  const app = project(
    { plugins: { py: { command: "python3", args: ["spin.py"], hungMs } } },
    {
      "spin.py": `from logos_harness import Node
node = Node()
@node.tool(effect="read", timeout=0.2)
def spin():
    while True: pass
node.run()`,
    },
  );
  const logos = await app.start();
  const { pid } = await app.row("py");
  expect((await failure(logos.call("spin"))).code).toBe("timeout");
  await waitForExit(pid);
  await expect.poll(() => app.row("py")).toMatchObject({ state: "active", restarts: 1 });
});

test.runIf(has.go)("a goroutine that runs on after its call is killed in the end", async () => {
  const world = await startWorld();
  const limits = { callTimeoutMs: 500 };
  const app = project({ plugins: { peer: peerIn("go", world) }, supervision, limits });
  const logos = await app.start();
  expect((await failure(logos.call("look", { hold: true }))).code).toBe("timeout");
  await waitForExit((await world.run(1)).pid);
});

test.runIf(long)(
  "`restart` does not wait for a stuck call, nor `ps` for a frozen supervisor",
  async () => {
    const world = await startWorld();
    const app = project({ plugins: { a: unruly("a", { env: world.env }) } });
    const logos = await app.connect();
    const call = logos.call("a_hold");
    await world.run(1);
    await logos.restart("a");
    (await world.run(2)).release();
    expect(await call).toBe("hold done");
    await logos.close();
    process.kill(app.pidOf("supervisor"), "SIGSTOP");
    expect((await app.logos("ps")).stderr).toMatch(/supervisor .* is frozen/);
  },
);

test("a slow tool is left alone, even if it blocks while it waits", async () => {
  const app = project({ plugins: { a: unruly("a", { hungMs }), b: unruly("b", { hungMs }) } });
  const logos = await app.start();
  const pids = [await logos.call("a_pid"), await logos.call("b_pid")];
  const slow = ["a_sleep", "b_block"].map((tool) => logos.call(tool, { ms: 3 * hungMs }));
  expect(await Promise.all(slow)).toEqual(pids);
});

test("a system that slept for longer than a hang wakes with nothing replaced", async () => {
  const world = await startWorld();
  const app = project({ plugins: { a: unruly("a", { env: world.env }) }, supervision });
  const logos = await app.connect();
  const call = logos.call("a_hold");
  const waiting = await world.run(1);
  const working = async () => (await app.processes()).filter(({ kind }) => kind !== "spare");
  const before = await working();
  for (const { pid } of before) process.kill(pid, "SIGSTOP");
  // The sleep is the fault itself.
  await new Promise((resolve) => setTimeout(resolve, 3 * hungMs));
  for (const { pid } of before) process.kill(pid, "SIGCONT");
  waiting.release();
  expect(await call).toBe("hold done");
  await logos.call("a_sleep", { ms: hungMs });
  expect(await working()).toEqual(before);
});

test("a plugin over its memory limit is replaced, and one under it is not", async () => {
  const app = project({
    plugins: { a: unruly("a", { memoryMb: 300 }), b: unruly("b", { memoryMb: 1000 }) },
  });
  const logos = await app.start();
  const [a, b] = [await logos.call("a_pid"), await logos.call("b_pid")];
  await logos.call("b_hog", { mb: 300 });
  await logos.call("a_hog", { mb: 300 }).catch(() => {});
  await waitForExit(a);
  expect(await logos.call("a_pid")).not.toBe(a);
  expect(await logos.call("b_pid")).toBe(b);
  expect((await app.logos("logs", "a")).stdout).toMatch(/used \d+ MB, over its limit of 300/);
});
