// node --test
// A release on real processes that are killed, and then hundreds of releases on simulated ones.
import assert from "node:assert/strict";
import { test } from "node:test";
import { checkAgent, drill } from "logos-harness/testing";

test("a release goes through its approval, whatever is killed", async () => {
  const report = await drill({ steps: "steps.json", check: "check.ts", reset: "reset.ts" });
  assert.deepEqual(report.violations, []);
  assert.equal(report.sessions[0]?.text, "Every server is upgraded.");
});

test("no steps and no kills leave the servers with mixed versions", async () => {
  const { failure, seed } = await checkAgent({ prompts: ["2.0", "3.0"], invariant: "check.ts" });
  assert.equal(failure, undefined, `With the seed ${seed}: ${JSON.stringify(failure)}`);
});
