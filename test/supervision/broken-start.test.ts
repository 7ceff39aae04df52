// Tests the messages that Logos prints when something cannot start, or has to be killed.
import { expect, test } from "vitest";
import { createActor, toPromise, waitFor } from "xstate";
import { childMachine } from "../../supervision/children/machine.ts";
import { ProcessPool } from "../../supervision/os/process-pool.ts";
import { kill, pluginText, project, scripted } from "../support/project.ts";

const model = scripted("Hello.");

test.for([
  ["does not parse", "export default {{{", /Cannot load .*agent\.ts/],
  ["is no agent", "export default 1", /must be defineAgent/],
  ["exits", "process.exit(3)", /ended its process with code 3/],
])("`up` says that turns will fail if the agent %s", async ([, text, why]) => {
  const app = project({ model, agent: "agent.ts" }, { "agent.ts": text });
  const { stderr } = await app.logos("up", "--detach");
  expect(stderr).toMatch(why);
  expect(stderr).toMatch(/turns will fail: the agent, .*agent\.ts, cannot be loaded/);
  expect(stderr).not.toMatch(/Logos is up/);
});

test("`up` says that turns will fail if the model has failed, until it is put right", async () => {
  const agent = `import { setup } from "xstate";
    setInterval(() => {}, 1000);
    export default { machine: setup({}).createMachine({}) };`;
  const app = project(
    { model: { provider: "scripted", script: "model.mjs" }, agent: "agent.mjs" },
    { "model.mjs": "throw new Error('no model')", "agent.mjs": agent },
  );
  const { stderr } = await app.logos("up", "--detach");
  expect(stderr).toMatch(/no model.*turns will fail: the model has failed\./s);
  expect(stderr).not.toMatch(/Logos is up/);
  app.write("model.mjs", "export default () => 'Hello.'");
  await app.logos("restart", "model");
  expect((await app.logos("up", "--detach")).stderr).toMatch(/^Logos is already up/);
});

/**
 * Runs a real program that ignores every request to stop, under the supervisor's child statechart.
 */
function stubbornChild(startTimeoutMs) {
  const app = project();
  const limits = { hungMs: 60_000 };
  const pool = new ProcessPool({
    spec: () => ({ watchdogLimits: limits, spares: 0 }),
    longestCallMs: () => 60_000,
    outputFile: (name) => app.path(name),
    onStopRequest() {},
  });
  const args = [
    "-e",
    "process.on('SIGTERM', () => {}); console.log('deaf'); setInterval(() => {}, 1e3)",
  ];
  const launch = () => ({ command: process.execPath, args, cwd: app.folder, env: {} });
  const policy = { restart: "permanent", maxRestarts: 0, withinMs: 1000, ...limits };
  const spec = { id: "p", kind: "plugin", startTimeoutMs, launch, ...policy };
  const child = createActor(childMachine, {
    input: { spec, pool, withoutSecrets: (text) => text },
  });
  const notifications = [];
  child.on("notification", ({ death, output }) => notifications.push(death ?? output));
  return { child: child.start(), notifications };
}

test("a kill at the start limit says why", async () => {
  const { child, notifications } = stubbornChild(50);
  await toPromise(child);
  expect(notifications.at(-1)).toBe("was not ready within 0.05 s, so it was killed");
});

test("a kill of one that will not stop says why", async () => {
  const { child, notifications } = stubbornChild(60_000);
  await waitFor(child, ({ context }) => context.output.includes("deaf"));
  child.send({ type: "stop", graceMs: 0 });
  await toPromise(child);
  expect(notifications.at(-1)).toMatch(
    /It did not stop within 1 s of being asked to, so it was killed/,
  );
});

test("a kill of one that outlived its supervisor says why", async () => {
  const app = project({ plugins: { p: "p.mjs" } }, { "p.mjs": pluginText("tools: {}") });
  await app.logos("up", "--detach");
  process.kill(app.pidOf("p"), "SIGSTOP");
  await kill(app.pidOf("supervisor"));
  await app.logos("down");
  expect((await app.logos("logs", "p")).stdout).toMatch(
    /supervisor and was frozen, so it was killed/,
  );
});
