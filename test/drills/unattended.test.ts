// Drills and simulations of calls that are reconciled or settled, and of reminders. Each judges by the
// file in which the tools pay.
import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { checkAgent, drill, simulate } from "logos-harness/testing";
import { expect, onTestFinished, test } from "vitest";
import { long } from "../support/long.ts";
import { calling, project, scripted } from "../support/project.ts";

const bank = `import fs from "node:fs";
  const find = (key) => fs.existsSync("bank") && fs.readFileSync("bank", "utf8").includes(key + "\\n");
  const paying = (name) => ({ run: (_, { key }) => (fs.appendFileSync("bank", name + " " + key + "\\n"), "paid") });
  const reconcile = async (_, { key }) => (await fs.promises.stat("."), find(key) ? { result: "found" } : null);
  export default { tools: {
    early: { ...paying("early"), reconcile },
    late: { ...paying("late"), reconcile },
    liar: { ...paying("liar"), reconcile: () => null },
    blind: paying("blind"),
  } };`;

function bankProject(...tools) {
  const model = scripted(...tools.map((name) => calling(name)), "Done.");
  return project(
    { model, plugins: { bank: "bank.mjs" }, unknownOutcomes: "wait" },
    { "bank.mjs": bank },
  );
}

const paidIn = (folder) => readFileSync(join(folder, "bank"), "utf8").match(/^\w+/gm);
const resultsOf = ({ calls }) => calls.map(({ result, error }) => result ?? error?.code);

async function drillIn(app, options) {
  const report = await drill({ config: app.path("logos.json"), allowOutward: true, ...options });
  if (report.home) rmSync(report.home, { recursive: true });
  return report;
}

async function start(app, options) {
  const system = await simulate({ config: app.path("logos.json"), ...options });
  onTestFinished(() => system.close());
  return system;
}

test("a drill accepts calls that were reconciled or settled, and catches the repeat that a lie causes", async () => {
  const app = bankProject("early", "late", "blind", "liar");
  const report = await drillIn(app, {
    steps: [
      { kill: "tool@inside-tool:early.1" },
      ...["late", "blind", "liar"].map((tool) => ({ kill: `tool@during-tool:${tool}` })),
      { prompt: "Pay" },
      { settle: "blind", happened: true, result: "seen" },
    ],
  });
  expect(report.violations).toEqual([
    expect.stringMatching(/liar .* ran again, since its reconcile/),
  ]);
  expect(resultsOf(report.sessions[0])).toEqual(["paid", "found", "seen", "paid"]);
  expect(report.faults.map(({ lost, redone }) => [lost, redone])).toEqual([
    [0, 1],
    [0, 0],
    [1, 0],
    [0, 1],
  ]);
  expect(paidIn(app.folder)).toEqual(["early", "late", "blind", "liar", "liar"]);
});

test.runIf(long)("a drill with no steps settles the calls that it loses", async () => {
  const app = bankProject("blind");
  const report = await drillIn(app, { prompt: "Pay" });
  expect([report.violations, paidIn(app.folder)]).toEqual([[], ["blind"]]);
});

test("a simulation reconciles a call, and waits at one that must be settled", async () => {
  const system = await start(bankProject("late", "blind"), { allowOutward: true });
  const kills = [{ kill: "tool@during-tool:late" }, { kill: "tool@before-tool:blind" }];
  expect(await system.play([...kills, { prompt: "Pay" }])).toMatchObject({
    status: "busy",
    waitsFor: ["settlement of blind"],
  });
  await expect(system.play({ settle: "late", happened: true })).rejects.toThrow(/No such call/);
  await expect(system.play({ settle: true })).rejects.toThrow(/"happened": expected true or false/);
  await expect(system.play({ settle: true, happened: false, result: 1 })).rejects.toThrow(
    /has no result/,
  );
  const end = await system.play([{ kill: "all" }, { settle: true, happened: false }]);
  expect([end.text, resultsOf(end)]).toEqual(["Done.", ["found", "tool_failed"]]);
  expect(paidIn(system.folder)).toEqual(["late"]);
});

test("a stubbed tool's own reconcile is not asked", async () => {
  let runs = 0;
  const system = await start(bankProject("late"), { stubs: { late: () => ++runs } });
  const { waitsFor } = await system.play([{ kill: "tool@during-tool:late" }, { prompt: "Pay" }]);
  expect([waitsFor, runs]).toEqual([["settlement of late"], 1]);
});

test.runIf(long)("a property passes an honest reconcile and a wait, and fails a liar", async () => {
  const check = (...tools) =>
    checkAgent({
      config: bankProject(...tools).path("logos.json"),
      allowOutward: true,
      prompts: ["Pay"],
      seed: 1,
      cases: 60,
    });
  expect((await check("late", "blind")).failure).toBeUndefined();
  expect((await check("liar")).failure.condition).toBe("no effect is repeated");
});

test("a simulated reminder fires once at its time, through a kill, and an undo takes one back", async () => {
  const app = project({ plugins: { reminders: { builtin: "reminders" } } });
  const due = [];
  const script = ({ prompt, round }) => {
    if (prompt.startsWith("[Logos]")) return `Reminded ${due.push(prompt.split(": ").at(-1))}`;
    return round > 0 ? "Set." : calling("set_reminder", { text: prompt, when: "2 days" });
  };
  const system = await start(app, { script });
  const twoDays = 2 * 86_400_000;
  await system.play([{ prompt: "coffee" }, { undo: true }, { prompt: "tea" }, { kill: "all" }]);
  expect(await system.call("list_reminders")).toMatchObject({
    now: expect.stringMatching(/^2030-01-01/),
    reminders: [{ text: "tea" }],
  });
  expect((await system.advance(twoDays - 1000)).text).toBe("Set.");
  expect((await system.advance(1000)).text).toBe("Reminded 1");
  await system.advance(twoDays);
  expect(due).toEqual(["tea"]);
});
