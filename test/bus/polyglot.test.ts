import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { allPeers, has, peerIn } from "../support/languages.ts";
import { long } from "../support/long.ts";
import {
  calling,
  expectFailure,
  fixture,
  kill,
  project,
  root,
  scripted,
} from "../support/project.ts";
import { registerRaw } from "../support/raw-node.ts";
import { startWorld } from "../support/world.ts";

const withAll = test.skipIf(!has.python || !has.go);
const withPython = test.skipIf(!has.python);

withAll("one turn uses Node, Python and Go tools, and finishes when each is killed", async () => {
  const world = await startWorld();
  const plugins = allPeers(world);
  const steps = Object.keys(plugins).flatMap((name) => [
    calling(`${name}_put`, { hold: true }),
    calling(`${name}_send`),
  ]);
  const app = project({ model: scripted(...steps, "Done."), plugins });
  const turn = app.spawn(["run", "Go", "--session", "s"]);
  for (const first of [1, 4, 7]) {
    await kill((await world.run(first)).pid);
    (await world.run(first + 1)).release();
  }
  const { stdout, stderr } = await turn.done;
  expect(stdout).toBe("Done.\n");
  expect(stderr.match(/\w+(?= was killed)/g)).toEqual(["node", "python", "go"]);
  expect(world.runs.map(({ tool }) => tool).join(" ")).toBe(
    "put put send put put send put put send",
  );
  expect(app.entries("s", "tool.result").filter(({ error }) => error)).toEqual([]);
  await app.expectVerified();
});

withAll("the example runs as it is", async () => {
  const app = project();
  const config = join(root, "examples/polyglot/logos.json");
  const { text } = await app.json("run", "one two three", "--config", config, "--home", app.home);
  expect(text).toBe("count_words: 3\nchecksum: 7825d3d7");
});

withPython.for([
  ["lives", { result: "send done" }],
  ["dies too", { error: { code: "outcome_unknown" } }],
])(
  "a new harness repeats no call to a provider with no stream that %s",
  async ([fate, outcome]) => {
    const world = await startWorld();
    const model = scripted(calling("send", { hold: true }), "Done.");
    const app = project({ model, plugins: { peer: peerIn("python", world) } });
    const turn = app.spawn(["run", "Go", "--session", "s"]);
    const sending = await world.run(1);
    // The harness is frozen first, so that its successor can learn who was called only from the
    // transcript.
    const { pid } = await app.row("session:s");
    process.kill(pid, "SIGSTOP");
    if (fate === "lives") sending.release();
    else await kill(sending.pid);
    await kill(pid);
    expect((await turn.done).stdout).toBe("Done.\n");
    expect(app.entries("s", "tool.result")).toMatchObject([outcome]);
    expect(world.runs).toHaveLength(1);
    await app.expectVerified();
  },
);

withPython("nor does a plugin that runs again, when both have died", async () => {
  const world = await startWorld();
  const app = project({
    plugins: { peer: peerIn("python", world), node: peerIn("node", world, "node_") },
  });
  const logos = await app.start();
  const call = logos.call("node_relay", { name: "send", hold: true }).catch((error) => error);
  const relaying = await world.run(2);
  await kill(world.runs[0].pid);
  await kill(relaying.pid);
  expect(await call).toMatchObject({ code: "outcome_unknown" });
  expect(world.runs).toHaveLength(2);
  await app.expectVerified();
});

withPython("a command that is missing or fails is reported, and the rest run", async () => {
  const plugins = {
    missing: { command: "no-such-program" },
    broken: { command: "python3", args: ["-c", "import no_such_module"] },
    peer: peerIn("python", {}),
  };
  const app = project({ plugins });
  const { stdout, stderr } = await app.logos("call", "double", '{"n": 2}');
  expect(stdout).toBe("4\n");
  expect(stderr).toMatch(/"missing" has failed: .*no command "no-such-program"/);
  expect(stderr).toMatch(/"broken" has failed: .*exited with code 1.*No module named/s);

  app.write("logos.json", '{"plugins": {"a": {"command": "python3", "args": "a.py"}}}');
  expectFailure(await app.logos("up"), 2, /"plugins\.a\.args": expected array/);
});

withPython("a Python program that is not mounted joins, calls and leaves", async () => {
  const program = `
import asyncio
from logos_harness import Node

async def main():
    async with Node() as node:
        heard = asyncio.Queue()
        node.subscribe("weather", heard.put)
        await node.publish("weather", "rain")
        print(await heard.get(), await node.call("double", {"n": 9}, timeout=float("inf")))
        print(await asyncio.gather(*(node.call("double", {"n": n}) for n in range(3))))

asyncio.run(main())`;
  const app = project({ plugins: { peer: peerIn("node", {}) } });
  const env = { ...process.env, PYTHONPATH: join(root, "protocol/clients/python") };
  const run = () => promisify(execFile)("python3", ["-c", program], { cwd: app.folder, env });
  await expect(run()).rejects.toThrow(/LogosError: Logos is not running/);
  await app.start();
  expect(await run()).toEqual({ stdout: "rain 18\n[0, 2, 4]\n", stderr: "" });
});

withPython("a program behind a wrapper finishes its call when the system stops", async () => {
  const world = await startWorld();
  const { args, env } = peerIn("python", world);
  const peer = { command: "sh", args: ["-c", 'python3 "$0"; exit', ...args], env };
  const app = project({ plugins: { peer } });
  await app.logos("up", "--detach");
  const caller = await registerRaw(app, "caller");
  const sent = caller.call("peer", "send", { hold: true });
  const sending = await world.run(1);
  const down = app.spawn(["down"]);
  await expect
    .poll(() => caller.call("peer", "double", { n: 1 }))
    .toMatchObject({ error: { code: "stopping" } });
  sending.release();
  expect(await sent).toMatchObject({ result: "send done" });
  await down.done;
});

withPython("Python's hints are checked, and its ways of failing are contained", async () => {
  const peer = { command: "python3", args: [fixture("awkward.py")] };
  const app = project({ plugins: { peer } });
  const logos = await app.start();
  expect(await logos.call("pick", { colour: "red", counts: { a: 1 } })).toBe(true);
  for (const args of [{ colour: "puce" }, { colour: "red", counts: { a: "1" } }]) {
    await expect(logos.call("pick", args)).rejects.toMatchObject({ code: "invalid_arguments" });
  }
  await expect(logos.call("exhausted")).rejects.toThrow(/StopIteration/);
  await expect(logos.call("exits")).rejects.toThrow(/SystemExit\(2\)/);
  expect([await logos.call("reads_input"), await logos.call("decorated")]).toEqual(["", "ran"]);
  expect(await app.row("peer")).toMatchObject({ restarts: 0 });
});

test.skipIf(!long || !has.go)(
  "a Go subscriber that falls behind loses the oldest, and can still call",
  async () => {
    const world = await startWorld();
    const app = project({ plugins: { peer: peerIn("go", world) } });
    const logos = await app.start();
    const speaker = await registerRaw(app, "speaker");
    await logos.call("lag");
    speaker.broadcast("lag", 0);
    const first = await world.run(1);
    for (let n = 1; n <= 3000; n += 1) speaker.broadcast("lag", n);
    // This call is answered while the first callback is still waiting in its own call.
    expect((await speaker.call("peer", "double", { n: 1 })).result).toBe(2);
    first.release();
    await expect.poll(async () => (await logos.call("heard")).at(-1)).toBe(3000);
    const heard = await logos.call("heard");
    const dropped = heard.reduce((sum, each) => sum + (each.dropped ?? 0), 0);
    expect([dropped > 0, dropped + heard.filter(Number.isInteger).length]).toEqual([true, 3001]);
  },
);
