// Drills that play steps, on real processes. Each judges by the files that the tools leave.

import { existsSync, rmSync } from "node:fs";
import { drill } from "logos-harness/testing";
import { expect, test } from "vitest";
import { gateProject } from "../support/gate.ts";
import { long } from "../support/long.ts";
import { calling, expectFailure, project, scripted } from "../support/project.ts";

const drillIn = (app, ...args) =>
  app.spawn(["drill", ...args], { env: { TMPDIR: app.folder } }).done;

async function play(app, steps, options = {}) {
  const report = await drill({ config: app.path("logos.json"), steps, ...options });
  if (report.home) rmSync(report.home, { recursive: true });
  return report;
}

test("a drill that can go no further ends, and says what it waits for and what it has not reached", async () => {
  const { code, stdout } = await drillIn(gateProject(), "Go", "--kill", "none");
  expect(stdout.replace(/\s+/g, " ")).toContain(
    "It is in mid-turn, in waiting, and waits for the event go, or the timer deadline (due in 1 d).",
  );
  expect(stdout).toContain("Not reached: gate.shipping, gate.shipped, gate.expired");
  expect(stdout).toContain("Not reached: ship");
  expect(code).toBe(1);
});

test("steps send an event, swap a plugin and the chart, and undo, with a kill in each", async () => {
  const app = gateProject({ model: scripted("Done.") });
  const seen = [];
  const report = await play(
    app,
    [
      { prompt: "Go" },

      { kill: "harness@during-migration" },
      { swap: { agent: app.path("gate-2.ts") } },
      { kill: "tool@inside-tool:ship.1" },
      { send: { type: "go", by: "ops" } },
      { kill: "all" },
      { kill: "tool@during-undo#2" },
      { undo: true },
      { kill: "tool@during-swap" },
      { kill: "tool@during-migration" },
      { swap: { plugin: "depot", path: app.path("depot-2.mjs") } },
    ],
    { check: async ({ sessions, call }) => void seen.push(sessions[0], await call("count")) },
  );
  expect(report.violations).toEqual([]);
  expect(report.faults.map(({ fault }) => fault)).toEqual([
    "harness@during-migration",
    "tool@inside-tool:ship.1",
    "all",
    "tool@during-undo#2",
    "tool@during-swap",
    "tool@during-migration",
  ]);
  expect(seen).toMatchObject([{ state: "shipped", context: { by: "ops" } }, 101]);
  expect(["prepared", "shipped"].filter((name) => existsSync(app.path(name)))).toEqual([]);
});

test("a timer of a day rings early, and fires once though its harness is killed as it does", async () => {
  const app = gateProject();
  const report = await play(app, [{ prompt: "Go" }, { ring: "deadline" }], {
    kill: "harness@during-timer",
  });
  expect(report).toMatchObject({
    violations: [],
    faults: [{ struck: ["session:drill-1"] }],
    sessions: [{ state: "expired", status: "idle" }],
    coverage: { states: { missed: ["gate.shipping", "gate.shipped"] } },
  });
  expect(app.read("prepared")).toBe("x");
});

test("steps approve one call and deny another, and bring the model's replies with them", async () => {
  const app = project(
    { plugins: { post: "post.mjs" } },
    {
      "post.mjs": `import fs from "node:fs";
        const noting = (name) => ({ approval: true, run: () => fs.appendFileSync("sent", name) });
        export default { tools: { mail: noting("mail"), fax: noting("fax") } };`,
    },
  );
  const replies = [{ calls: [{ name: "mail" }, { name: "fax" }] }, "Sent."];
  const steps = [{ to: "Go", replies }, { prompt: "Go" }, { deny: "fax" }, { approve: "mail" }];
  await expect(play(app, steps, { kill: "none" })).rejects.toThrow(/before mail, which is outward/);
  expect(existsSync(app.path("sent"))).toBe(false);

  const report = await play(app, steps, { allowOutward: true });
  expect(report).toMatchObject({ violations: [], sessions: [{ text: "Sent." }] });
  expect(report.faults.filter(({ lost }) => lost > 0)).toEqual([]);
  expect(app.read("sent")).toBe("mail");
});

/** The usual faults are many, and shrinking plays the drill again for each, so `npm test` names two. */
const toShrink = long
  ? []
  : ["--kill", "router@before-tool", "--kill", "tool@inside-tool:publish.2"];

test("faults strike inside an effect, and the failure shrinks to that one kill", async () => {
  const app = project(
    {
      model: scripted(calling("publish", { page: "home" }), "Done."),
      plugins: { site: "site.mjs" },
    },
    {
      "site.mjs": `import fs from "node:fs";
        export default { tools: { publish: { effect: "idempotent", run() {
          if (fs.existsSync("page")) return;
          fs.writeFileSync("page", "");
          fs.writeFileSync("index", "");
        } } } };`,
      "check.mjs": 'import fs from "node:fs"; export default () => fs.existsSync("index");',
      "reset.mjs": `import fs from "node:fs";
        export default () => ["page", "index"].forEach((name) => fs.rmSync(name, { force: true }));`,
    },
  );
  const flags = ["--check", "check.mjs", "--reset", "reset.mjs"];
  const { code, stdout } = await drillIn(app, "Go", ...toShrink, ...flags);
  const shrunk =
    /only 1 fault:\n {2}kill (tool@inside-tool:publish\.\d), in publish \{"page":"home"\}, entry \d+/;
  expect(stdout).toMatch(shrunk);
  expect(code).toBe(1);
  const [, fault] = shrunk.exec(stdout);
  expect(stdout.replace(/\s+/g, " ")).toContain(
    `To repeat that: logos drill Go --kill ${fault} ${flags.join(" ")}`,
  );

  const [, home] = /--home '?([^'`]+)/.exec(stdout);
  expect((await app.logos("log", "drill-1", "--home", home)).stdout).toMatch(/cut off/);
});

test("a step that the session cannot take is a violation, which says where the session is", async () => {
  const steps = [{ prompt: "Go" }, { send: "go" }, { wait: "expired" }];
  const { violations } = await play(gateProject(), steps, { kill: "none" });
  expect(violations).toEqual([
    expect.stringMatching(/Step 3, \{"wait":"expired"\}, failed.*It is idle, in shipped\./),
  ]);
});

test("random faults that can land nowhere end the drill", async () => {
  const chart = `import { createMachine } from "xstate";
    export default { machine: createMachine({ initial: "a", states: { a: { tags: "idle", on: { go: "a" } } } }) };`;
  const app = project({ agent: "chart.mjs" }, { "chart.mjs": chart });
  const { violations } = await play(app, [{ send: "go" }], { random: 2 });
  expect(violations).toEqual([expect.stringContaining("The random faults were never made")]);
});

test("steps that make no sense are refused before anything starts", async () => {
  const app = gateProject();
  for (const [text, cause] of [
    ["[\n{", /steps\.json:2:2: it is not JSON/],
    ['[{ "send": { "type": "go", "id": 12345678901234567890 } }]', /would be rounded/],
    ['// A comment.\n[{ "prompt": "" },]', /Step 1 is not valid, in "prompt": it is empty/],
    ["[]", /a list of 1 to 1000/],
    ['[{ "prompt": "Go" }, { "sned": "go" }]', /Step 2 must be an object with one of prompt, send/],
    ['[{ "wait": "ship", "times": 0 }]', /Step 1 is not valid, in "times"/],
    ['[{ "swap": "dpot" }]', /no plugin "dpot"/],
    ['[{ "kill": "tool" }]', /Name the plugin/],
  ]) {
    app.write("steps.json", text);
    expectFailure(await drillIn(app, "--steps", "steps.json"), 2, cause);
  }
  expect(existsSync(app.path("prepared"))).toBe(false);
});
