import { execFile } from "node:child_process";
import { readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { score } from "../../bench/bfcl/score.ts";
import { project, root } from "../support/project.ts";
import { sharedData } from "../support/shared-data.ts";

const folder = sharedData("bfcl");

test.skipIf(!folder)("a sample of the benchmark survives its kills", async () => {
  const tasks = readFileSync(join(folder, "trace.jsonl"), "utf8").split("\n");
  // One has a single turn, and so no fault. The last needs the widened schema.
  const sample = [0, 46, 60, 110, 173].map((n) => tasks[n]).join("\n");
  const app = project(undefined, { "trace.jsonl": sample });
  symlinkSync(join(folder, "tools"), app.path("tools"));
  const jiti = join(root, "node_modules/.bin/jiti");
  const args = [
    join(root, "bench/bfcl/main.ts"),
    "--json",
    "--only",
    "logos",
    "--data",
    app.folder,
  ];
  const { stdout } = await promisify(execFile)(jiti, args);
  const turns = sample.split("\n").flatMap((line) => JSON.parse(line).turns).length;
  expect(JSON.parse(stdout).logos).toMatchObject({
    sessions: 5,
    survived: 5,
    faults: 4,
    delivered: turns,
    wasted: 0,
    lost: 0,
    repeated: 0,
  });
});

const task = { id: "t", turns: [{ user: "", calls: [{ name: "a", args: {}, result: 1 }] }] };
const [call, end] = [{ type: "tool.call" }, { type: "turn.end" }];
const result = (more) => ({ type: "tool.result", ...more });
const whole = [call, result({ result: 1 }), end];

test.for([
  ["nothing wrong", {}, {}],
  ["a lost call", { applied: [] }, { lost: 1 }],
  ["a repeated call", { applied: ["a {}", "a {}"] }, { repeated: 1 }],
  ["a call that ran twice", { runs: 2 }, { redone: 1 }],
  ["a wasted call", { entries: [call, result({ error: {} }), ...whole] }, { wasted: 1 }],
  ["a wrong result", { entries: [call, result({ result: 2 }), end] }, { delivered: 0 }],
  ["a forgotten turn", { remembered: 0 }, { survived: 0 }],
  [
    "an unfinished turn",
    { entries: whole.slice(0, 2) },
    { survived: 0, answered: 0, delivered: 0, wasted: 1 },
  ],
])("the score shows %s", ([, found, shown]) => {
  const evidence = { entries: whole, remembered: 1, applied: ["a {}"], runs: 1, ...found };
  const good = { survived: 1, answered: 1, delivered: 1 };
  const bad = { wasted: 0, lost: 0, redone: 0, repeated: 0 };
  expect(score(task, evidence, evidence.runs)).toEqual({ ...good, ...bad, ...shown });
});
