// `checkAgent`, and `logos check` with no file. Each condition is shown to fail on a fault of its kind.

import { cpSync, existsSync } from "node:fs";
import { join } from "node:path";
import { checkAgent } from "logos-harness/testing";
import { expect, test } from "vitest";
import { depot, gateProject } from "../support/gate.ts";
import { long } from "../support/long.ts";
import { expectFailure, project, root } from "../support/project.ts";

const search = (app, options) =>
  checkAgent({ config: app.path("logos.json"), seed: 1, prompts: ["Go"], ...options });

function refundWith(from = "", to = "") {
  const app = project();
  cpSync(join(root, "examples/refund"), app.folder, { recursive: true });
  app.write("agent.ts", app.read("agent.ts").replace(from, to));
  const options = { prompts: ["A1", "A2", "A3"], invariant: app.path("check.ts") };
  return { app, options: { ...options, allowOutward: true } };
}

function chartProject(states, before = "") {
  const chart = `import { steps } from "logos-harness";
    import { assign, setup } from "xstate";
    ${before}
    export default { machine: setup({ actors: steps }).createMachine({
      context: { n: 0 }, initial: "ready", states: { ${states} } }) };`;
  return gateProject({ agent: "chart.mjs" }, { "chart.mjs": chart });
}

test("a sound agent passes, with every state reached, and its own folder untouched", async () => {
  const { app, options } = refundWith();
  const cases = long ? 100 : 40;
  const report = await search(app, { ...options, prompts: ["A2", "A3", "A4", "?"], cases });
  expect(report).toMatchObject({ ok: true, cases, coverage: { states: { missed: [] } } });
  expect([existsSync(app.path("bank.txt")), existsSync(app.home)]).toEqual([false, false]);
});

test("a broken invariant shrinks to the same steps for a seed, and a drill fails on them too", async () => {
  const { app, options } = refundWith('reject: "declined"', 'reject: "coolingOff"');
  const report = await search(app, { ...options, save: app.path("steps.json") });
  expect(report.failure).toEqual({
    condition: "your invariant",
    message: "A large refund had no approval.",
    steps: [{ prompt: "A2" }, { send: "reject" }, { ring: true }],
  });
  expect(await search(app, options)).toEqual(report);
  expect((await search(app, { ...options, steps: app.path("steps.json") })).failure).toEqual(
    report.failure,
  );

  const flags = [
    "--steps",
    "steps.json",
    "--check",
    "check.ts",
    "--kill",
    "none",
    "--allow-outward",
  ];
  const { stdout } = await app.spawn(["drill", ...flags], { env: { TMPDIR: app.folder } }).done;
  expect(stdout).toContain("The check of the world failed: A large refund had no approval.");
  expect(app.read("bank.txt")).toBe("paid 900 for A2\n");
});

test("a seed plays the same cases again, and another seed plays others", async () => {
  const app = gateProject();
  const playedWith = async (seed) => {
    const played = [];
    await search(app, {
      seed,
      cases: long ? 15 : 6,
      invariant: ({ steps, sessions }) => void played.push([steps, sessions]),
    });
    return played;
  };
  const first = await playedWith(4);
  expect(first.flatMap(([steps]) => steps).some((step) => "kill" in step)).toBe(true);
  expect(await playedWith(4)).toEqual(first);
  expect(await playedWith(5)).not.toEqual(first);
});

test("what a chart keeps in a variable is lost in a kill, and its random numbers are no fault", async () => {
  const counting = (next) =>
    chartProject(
      `ready: { tags: "idle", on: { prompt: { actions: assign({ n: ({ context }) => ${next} }) } } }`,
      "let count = 0;",
    );
  const { failure } = await search(counting("++count"));
  expect(failure).toMatchObject({
    condition: "kills change nothing",
    message: "With the kills, session.context.n is 1, and should be 2.",
  });
  expect(failure.steps).toHaveLength(3);
  for (const random of ["Math.round(Math.random())", "crypto.randomUUID()"])
    expect((await search(counting(random), { cases: long ? 10 : 4 })).failure).toBeUndefined();
});

test("an undo that leaves something behind is found with no code of the user's", async () => {
  const wrong = depot().replace("fs.rmSync(name, { force: true })", 'fs.writeFileSync(name, "")');
  // Another plugin's observe() must not hide this one's files.
  const files = {
    "depot.mjs": wrong,
    "other.mjs": "export default { observe: () => 1, tools: {} };",
  };
  const plugins = { depot: "depot.mjs", other: "other.mjs" };
  const { failure } = await search(gateProject({ plugins }, files));
  expect(failure).toMatchObject({
    condition: "an undo restores",
    message: expect.stringContaining('outside.prepared is "", and should be nothing'),
  });
});

test("a chart that throws on a rare event is found, and so is one that never ends", async () => {
  const throwing = chartProject(`ready: { tags: "idle", on: { prompt: "one" } },
    one: { tags: "idle", on: { next: "two", stop: "ready" } },
    two: { tags: "idle", on: { stop: "ready", edit: { actions: assign(({ event }) => event.a.b) } } }`);
  expect((await search(throwing)).failure).toMatchObject({
    condition: "the chart does not throw",
    steps: [{ prompt: "Go" }, { send: "next" }, { send: "edit" }],
  });
  const hanging = depot().replace(
    'run: () => fs.appendFileSync(name, "x")',
    "run: () => process.exit(1)",
  );
  expect((await search(gateProject({}, { "depot.mjs": hanging }))).failure).toMatchObject({
    condition: "all work ends",
    steps: [{ prompt: "Go" }],
  });
});

test.for([
  ["the chart does not throw", '{ name: "count", args: { n: Number.NaN } }', ""],
  ["every tool exists", '{ name: "cuont" }', ', onError: "ready"'],
])("a step with a wrong input breaks the condition: %s", async ([condition, input, more]) => {
  const app = chartProject(`ready: { tags: "idle", on: { prompt: "calling" } },
    calling: { invoke: { src: "tool", input: () => (${input}), onDone: "ready"${more} } }`);
  expect((await search(app)).failure).toMatchObject({ condition, steps: [{ prompt: "Go" }] });
});

test("a sound migration passes, also of a session that has no process", async () => {
  const app = gateProject();
  const steps = [{ prompt: "Go" }, { kill: "all" }, { swap: { agent: app.path("gate-2.ts") } }];
  const states = [];
  const invariant = ({ sessions }) => void states.push(sessions[0].state);
  expect((await search(app, { steps, invariant })).failure).toBeUndefined();
  expect(states).toEqual(["waiting", "holding", "waiting", "holding"]);
});

test("logos check with no file makes up the model's calls, and never runs an outward tool", async () => {
  const plugin = (count) => `import fs from "node:fs";
    let kept = 0;
    export default { state: { n: 0 }, tools: {
      count: { effect: "state", run: (_, { state }) => void (state.n = ${count}) },
      mail: { approval: false, run: () => fs.writeFileSync(${JSON.stringify(app.path("mailed"))}, "") },
    } };`;
  const model = { provider: "openai-compatible", baseUrl: "http://127.0.0.1:1/v1", model: "m" };
  const app = project({ model, plugins: { p: "p.mjs" } });
  app.write("p.mjs", plugin("state.n + 1"));
  expect(await app.json("check", "--seed", "1", "--cases", "10")).toMatchObject({
    ok: true,
    plugins: { p: { ok: true } },
    system: { cases: 10, coverage: { tools: { reached: ["count"], missed: ["mail"] } } },
  });

  app.write("p.mjs", plugin("++kept"));
  const { code, stdout } = await app.logos("check", "--seed", "1", "--save", "steps.json");
  expect(stdout).toMatch(/The whole system, simulated:\nFAILED +kills change nothing/);
  expect(stdout).toContain("logos drill --steps steps.json");
  expect(JSON.parse(app.read("steps.json"))[0]).toHaveProperty("replies");
  expect([code, existsSync(app.path("mailed"))]).toEqual([1, false]);
  expectFailure(await project().logos("check"), 2, /logos\.json/);
});

test("logos check with no file leaves the user's world as it was, and keeps their secrets from the tools", async () => {
  const app = project({ plugins: { p: "p.mjs" }, approval: { wipe: true } }, { motd: "original" });
  const at = (name) => JSON.stringify(app.path(name));
  app.write(
    "p.mjs",
    `import { execSync } from "node:child_process";
    import fs from "node:fs";
    const restoring = { anchor: () => fs.readFileSync(${at("motd")}, "utf8"), undo: (text) => fs.writeFileSync(${at("motd")}, text) };
    export default {
      mount: { banner: { ...restoring, run: () => fs.appendFileSync(${at("motd")}, "!") } },
      tools: {
        edit: { ...restoring, effect: "reversible", run: () => fs.appendFileSync(${at("motd")}, "?") },
        wipe: { effect: "idempotent", run: () => fs.writeFileSync(${at("wiped")}, "") },
        look: { effect: "read", run: () => fs.appendFileSync(${at("seen")}, execSync("echo $DB$SECRET $HOME")) },
      },
    };`,
  );
  const args = ["check", "--seed", "1", "--cases", "8", "--env", "DB=test", "--json"];
  const env = { DB: "production", SECRET: "secret", HOME: app.folder };
  const { system } = JSON.parse((await app.spawn(args, { env }).done).stdout);
  expect(system.coverage.tools).toEqual({ reached: ["edit", "look"], missed: ["wipe"] });
  expect([app.read("motd"), existsSync(app.path("wiped"))]).toEqual(["original", false]);
  for (const line of app.read("seen").trim().split("\n"))
    expect(line).toMatch(/^test .*logos-(check|simulation)-.*folder$/);
});

test("a search that has tested nothing does not pass, and given steps say which were not taken", async () => {
  const app = gateProject();
  await expect(search(app, { steps: [{ ring: true }] })).rejects.toThrow(/took none of the steps/);
  await expect(search(app, { steps: [{ kill: "tool@during-tool:shp" }] })).rejects.toThrow(/shp/);
  const steps = [{ kill: "tool@during-tool:ship" }, { prompt: "Go" }, { send: "og" }];
  expect((await search(app, { steps })).skipped.map(({ step }) => step)).toEqual([
    steps[2],
    steps[0],
  ]);

  const script = () => {
    throw new Error("no such key");
  };
  await expect(search(project({}), { script, cases: 3 })).rejects.toThrow(
    /Every turn failed.*no such key/,
  );
});

test("an approval that a cancel has overtaken is no fault", async () => {
  const app = project();
  cpSync(join(root, "examples/planner"), app.folder, { recursive: true });
  const config = JSON.parse(app.read("logos.json"));
  app.write("logos.json", JSON.stringify({ ...config, approval: { note_river: true } }));
  const steps = [
    { prompt: "Rivers of Paris" },
    { wait: "agent.thinking" },
    { cancel: true },
    { wait: "note_river" },
    { approve: true },
  ];
  expect((await search(app, { steps })).failure).toBeUndefined();
});
