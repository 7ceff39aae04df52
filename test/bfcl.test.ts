import { execFile } from "node:child_process";
import { readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { score } from "../bench/bfcl/score.ts";
import { project, root } from "./support/project.ts";
import { sharedData } from "./support/shared-data.ts";

const folder = sharedData("bfcl");

test.skipIf(!folder)("a sample of the benchmark survives its kills", async () => {
  const tasks = readFileSync(join(folder, "trace.jsonl"), "utf8").split("\n");
  // One has a single turn, and so no fault. The last needs the widened schema.
  const sample = [0, 46, 60, 110, 173].map((n) => tasks[n]).join("\n");
  const app = project(undefined, { "trace.jsonl": sample });
  symlinkSync(join(folder, "tools"), app.path("tools"));
  const jiti = join(root, "node_modules/.bin/jiti");
  const args = [join(root, "bench/bfcl/main.ts"), "--json", "--data", app.folder];
  const { stdout } = await promisify(execFile)(jiti, args);
  expect(JSON.parse(stdout)).toEqual({
    sessions: 5,
    survived: 5,
    faults: 4,
    wasted: 0,
    lost: 0,
    repeated: 0,
    verified: 5,
  });
});

const task = { id: "t", turns: [{ user: "", calls: [{ name: "a", args: {}, result: 1 }] }] };
const [call, end] = [{ type: "tool.call" }, { type: "turn.end" }];
const result = (more) => ({ type: "tool.result", ...more });
const whole = [call, result({ result: 1 }), end];

test.for([
  ["nothing wrong", whole, ["a {}"], {}],
  ["a lost call", whole, [], { lost: 1 }],
  ["a repeated call", whole, ["a {}", "a {}"], { repeated: 1 }],
  ["a wasted call", [call, result({ error: {} }), ...whole], ["a {}"], { wasted: 1 }],
  ["a wrong result", [call, result({ result: 2 }), end], ["a {}"], { survived: 0 }],
  ["an unfinished turn", whole.slice(0, 2), ["a {}"], { survived: 0 }],
])("the score shows %s", ([, entries, applied, shown]) => {
  const clean = { survived: 1, wasted: 0, lost: 0, repeated: 0 };
  expect(score(task, { entries, applied })).toEqual({ ...clean, ...shown });
});
