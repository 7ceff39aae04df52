// What must be true after steps.json, whatever was killed on the way.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import type { DrillCheck } from "logos-harness/testing";

const check: DrillCheck = ({ sessions, folder }) => {
  assert.deepEqual(readFileSync(join(folder, "bank.txt"), "utf8").trim().split("\n"), [
    "paid 1500 cents to ann for A1",
    "paid 12000 cents to ann for A2",
  ]);
  assert.doesNotMatch(JSON.stringify(sessions), /4111 1111|kettle/);
};

export default check;
