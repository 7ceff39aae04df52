import { execFile } from "node:child_process";
import { once } from "node:events";
import { cpSync, existsSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { promisify } from "node:util";
import { drill } from "logos-harness/testing";
import { expect, test } from "vitest";
import { has, peerIn } from "../support/languages.ts";
import { long } from "../support/long.ts";
import { calling, cli, expectFailure, project, root, scripted } from "../support/project.ts";
import { pluginsThatLogged, processesOf, unruly } from "../support/unruly.ts";
import { startWorld } from "../support/world.ts";

const run = promisify(execFile);

function shop() {
  const app = project();
  cpSync(join(root, "examples/drills"), app.folder, { recursive: true });
  mkdirSync(app.path("tmp"));
  const env = { TMPDIR: app.path("tmp") };
  return { app, env, drillIn: (...args) => app.spawn(["drill", ...args], { env }).done };
}

test("a drill fails on a tool that is not idempotent as it claims, and passes one that is", async () => {
  const plugin = (write) => `import fs from "node:fs";
    export default { tools: {
      mail: { effect: "idempotent", run: (_, { key }) => ${write} },
      unused: { effect: "read", run: () => null },
    } };`;
  const app = project(
    { model: scripted(calling("mail"), "Sent."), plugins: { post: "./post.mjs" } },
    {
      "post.mjs": plugin('fs.writeFileSync("outbox/" + Math.random(), "")'),
      "check.mjs": `import fs from "node:fs";
        export default ({ folder }) => {
          const { length } = fs.readdirSync(folder + "/outbox");
          if (length !== 1) throw new Error(length + " mails went out");
        };`,
    },
  );
  const attempt = (command) => {
    rmSync(app.path("outbox"), { recursive: true, force: true });
    mkdirSync(app.path("outbox"));
    const env = { ...process.env, PATH: `${app.folder}:${process.env.PATH}`, TMPDIR: app.folder };
    return run("sh", ["-c", command], { cwd: app.folder, env }).catch((error) => error);
  };
  app.write("logos", `#!/bin/sh\nexec "${process.execPath}" "${cli}" "$@"`);
  const failed = await attempt(`chmod +x logos; logos drill "it's \\$(late)" --check check.mjs`);
  expect(failed).toMatchObject({ code: 1, stdout: expect.stringContaining("2 mails went out") });
  expect(existsSync(app.home)).toBe(false);
  expect(failed.stdout).toMatch(/no chance to make \d other faults?:\n +- kill \S+:unused\n/);

  const [, replay] = /tool@during-tool:mail +post +[\d.]+ ms +[\d.]+ ms +0 +0 +1\n +(.*)/.exec(
    failed.stdout,
  );
  const again = await attempt(replay);
  expect(again).toMatchObject({ code: 1, stdout: expect.stringContaining("2 mails went out") });
  expect(again.stdout).toContain(`To run it again: ${replay}\n`);

  app.write("post.mjs", plugin('fs.writeFileSync("outbox/" + key, "")'));
  expect((await attempt(replay)).stdout).toContain("Passed: 1 fault in 1 session");
});

test("an outward tool runs only with the flag, and its death is counted as a lost call", async () => {
  const { app, drillIn } = shop();
  const args = ["book pay", "--kill", "tool@during-tool:pay", "--check", "check.ts"];
  app.write("logos.json", app.read("logos.json").replace("{", '{ "approval": { "pay": false },'));
  expectFailure(await drillIn(...args), 2, /before pay, which is outward.*--allow-outward/);
  expect(existsSync(app.path("world/paid"))).toBe(false);

  const { stdout } = await drillIn(...args, "--allow-outward", "--json");
  expect(JSON.parse(stdout)).toMatchObject({
    ok: true,
    faults: [{ struck: ["shop"], wasted: 0, lost: 1, redone: 0 }],
  });
  expect(app.read("world/paid")).toBe("drill-1.0.1\n");
  expect(readdirSync(app.path("tmp"))).toEqual([]);
});

test("an outward call that a tool makes stops the drill too, even if the tool hides it", async () => {
  const app = project(
    { model: scripted(calling("remind"), "Done."), plugins: { post: "./post.mjs" } },
    {
      "post.mjs": `import fs from "node:fs";
        export default { tools: {
          mail: { run: () => fs.appendFileSync("mails", "x") },
          remind: { effect: "idempotent", run: (_, ctx) => ctx.call("mail").catch(() => null) },
        } };`,
      "busy.mjs": "export default () => void setInterval(() => {}, 1000)",
    },
  );
  const args = ["drill", "Go", "--kill", "router@before-tool", "--check", "busy.mjs"];
  expectFailure(await app.logos(...args), 2, /before mail, which is outward/);
  expect(existsSync(app.path("mails"))).toBe(false);
  expect(await app.json(...args, "--allow-outward")).toMatchObject({ ok: true });
  expect(app.read("mails")).toBe("x");
});

test.runIf(has.python)("a freeze reaches a plugin behind a wrapper", async () => {
  const { args, env } = peerIn("python", await startWorld());
  const peer = { command: "sh", args: ["-c", 'python3 "$0"; true', ...args], env, hungMs: 500 };
  const script = [calling("put"), "Done."];
  const report = await drill({
    config: { plugins: { peer } },
    script,
    freeze: "peer@before-model",
  });
  expect(report).toMatchObject({ violations: [], faults: [{ struck: ["peer"], lost: 0 }] });
});

test("a test can call a drill, which makes each fault where it is told and counts its cost", async () => {
  const { app } = shop();
  const report = await drill({
    config: app.path("logos.json"),
    prompt: ["book book", "ship"],
    kill: ["model@during-model#2", "all@before-reply:ship"],
    freeze: "tool+router@during-tool:book#2",
    check: app.path("check.ts"),
  });
  expect(report.violations).toEqual([]);
  expect(report.faults).toMatchObject([
    { action: "kill", struck: ["model"], wasted: 1, lost: 0, redone: 0 },
    { action: "freeze", struck: ["shop", "router"], wasted: 0, lost: 0, redone: 1 },
    { struck: expect.arrayContaining(["supervisor", "session:drill-1"]), lost: 0, redone: 0 },
  ]);
  for (const { detectMs, restoreMs } of report.faults) expect(restoreMs).toBeGreaterThan(detectMs);
  expect(app.read("world/shipped")).toMatch(/^drill-1\.1\.0 \S+\n$/);
  await expect(drill({ promt: "x" })).rejects.toThrow(/promt/);
  await expect(drill("nonesuch")).rejects.toThrow(/They are: kill-points/);
});

test.runIf(long)("a seed gives the same faults again", async () => {
  const faultsOf = async (seed) => {
    const { stdout } = await shop().drillIn(
      "book ship look",
      "--random",
      "4",
      "--seed",
      seed,
      "--json",
    );
    return JSON.parse(stdout).faults.map(({ action, fault }) => `${action} ${fault}`);
  };
  const first = await faultsOf("5");
  expect(first).toHaveLength(4);
  expect(await faultsOf("5")).toEqual(first);
  expect(await faultsOf("6")).not.toEqual(first);
});

test("a plugin that does not come back is a violation, as is a fault that is never made", async () => {
  const model = scripted(calling("a_pid"), "Done.");
  const app = project({ model, plugins: { a: unruly("a", { restart: "temporary" }) } });
  const faults = ["--kill", "a@before-tool", "--kill", "router@before-tool#2"];
  const { code, stdout } = await app.spawn(["drill", "Go", ...faults], {
    env: { TMPDIR: app.folder },
  }).done;
  expect(stdout).toMatch(/After the kill of a@before-tool: "a" has failed/);
  expect(stdout).toMatch(/router@before-tool#2 was never made/);
  expect(code).toBe(1);
  expect(pluginsThatLogged(app, "mount")).toEqual(["a"]);
});

test.runIf(long)(
  "a plugin that loads for longer than a hello may take still stops at its points",
  async () => {
    const app = project(
      { model: scripted(calling("look"), "Done."), plugins: { slow: "./slow.ts" } },
      {
        "slow.ts": `import fs from "node:fs";
        if (!fs.existsSync("loaded")) {
          fs.writeFileSync("loaded", "");
          Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 3500);
        }
        export default { tools: { look: { effect: "read", run: () => 1 as number } } };`,
      },
    );
    const { faults } = await app.json("drill", "Go", "--kill", "tool@before-tool");
    expect(faults.map(({ struck }) => struck)).toEqual([["slow"]]);
  },
);

test.runIf(long && has.python)("the usual faults make a Python tool's call run again", async () => {
  const world = await startWorld();
  const app = project({ plugins: { peer: peerIn("python", world) } });
  app.write("script.mjs", `export default ${JSON.stringify([calling("put"), "Done."])}`);
  const { faults } = await app.json("drill", "--script", "script.mjs");
  expect(faults.map(({ fault }) => fault)).toContain("tool+harness@after-return:put");
  expect(world.runs).toHaveLength(2);
  expect(world.runs[1].key).toBe(world.runs[0].key);
});

test("Ctrl-C during a freeze leaves no process and no scratch home", async () => {
  const { app, env } = shop();
  const args = ["drill", "book book", "--kill", "router", "--freeze", "all@during-tool#2"];
  const drilling = app.spawn(args, { env });
  await drilling.waitForOutput("stderr", "kill router");
  drilling.child.kill("SIGINT");
  expectFailure(await drilling.done, 1, /The drill was stopped/);
  if (process.platform === "linux") expect(processesOf(app)).toEqual([]);
  expect(readdirSync(app.path("tmp"))).toEqual([]);
});

test("a drill that cannot reach its cluster leaves no scratch home", async () => {
  const { app, drillIn } = shop();
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const cluster = { nats: `nats://127.0.0.1:${server.address().port}` };
  await once(server.close(), "close");
  app.write("logos.json", JSON.stringify({ model: scripted("Done."), cluster }));
  expect((await drillIn("go")).stderr).toMatch(/Cannot reach NATS/);
  expect(readdirSync(app.path("tmp"))).toEqual([]);
});

test("a drill that makes no sense is refused, with the cause", async () => {
  const { drillIn } = shop();
  for (const [args, cause] of [
    [[], /a prompt or a script/],
    [["go", "--kill", "shoop"], /the targets are tool, .*shop/],
    [["go", "--freeze", "tool@lunch"], /the points are before-model/],
    [["go", "--kill", "tool@during-model"], /has no tool/],
    [["go", "--kill", "tool@during-tool#0"], /write TARGET/],
    [["go", "--kill", "tool@during-tool:buy"], /no tool named "buy"/],
    [["go", "--random", "many"], /"random": expected a whole number/],
    [["go", "--seed", "1"], /needs --random/],
    [["go", "--check", "shop.ts"], /must be a function/],
    [["router", "--sessions", "2"], /takes only --json/],
  ]) {
    expectFailure(await drillIn(...args), 2, cause);
  }
});
