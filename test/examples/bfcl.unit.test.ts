import { expect, test } from "vitest";
import { score } from "../../bench/bfcl/score.ts";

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
