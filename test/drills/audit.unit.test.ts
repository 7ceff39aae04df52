import { expect, test } from "vitest";
import { ExecutionCounter } from "../../supervision/faults/execution-counter.ts";

test("a cost goes to the fault that caused it, and to none if none was unmended", () => {
  const counter = new ExecutionCounter(() => "idempotent");
  const strike = (call, at) => ({ call, at, restoreMs: 5, pids: [], lost: 0 });
  counter.injections.push(strike("a", 0), strike("b/mail.1", 20), strike("b", 30));
  counter.recordLoss("a", 10, 15);
  counter.recordLoss("b", 18, 40);
  expect(counter.injections.map(({ lost }) => lost)).toEqual([0, 1, 0]);
});

test.for([
  ["outward", false, 1],
  ["idempotent", false, 0],
  ["idempotent", true, 1],
  ["read", true, 0],
])("a second run of a call (%s, answered: %s) makes %i violations", ([effect, answered, count]) => {
  const counter = new ExecutionCounter(() => effect);
  const run = { point: "before-tool", call: "c", tool: "t", session: "s", pid: 1 };
  counter.recordRelease(run);
  if (answered) counter.recordHit({ ...run, point: "before-reply" });
  counter.recordRelease(run);
  expect(counter.violations).toHaveLength(count);
});

test("a null from reconcile allows one more run, unless the last had returned its result", () => {
  const counter = new ExecutionCounter(() => "outward");
  const run = { point: "before-tool", call: "c", tool: "t", session: "s", pid: 1 };
  counter.recordRelease(run);
  counter.recordNotFound("c");
  counter.recordRelease(run);
  expect(counter.violations).toEqual([]);
  counter.recordRelease(run);
  expect(counter.violations).toEqual([expect.stringMatching(/ran again\.$/)]);
  counter.recordHit({ ...run, point: "during-tool", hasResult: true });
  counter.recordNotFound("c");
  counter.recordRelease(run);
  expect(counter.violations[1]).toContain("its reconcile did not find");
});
