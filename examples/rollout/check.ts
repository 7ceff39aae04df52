// What must be true of the servers whenever a release is at rest. A drill and a property both use it:
// logos drill --steps steps.json --check check.ts --reset reset.ts
import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import type { DrillCheck } from "logos-harness/testing";

const check: DrillCheck = ({ sessions: [session], steps, folder }) => {
  if (!session || session.status === "busy") return;
  const prompts = steps.flatMap((step) => ("prompt" in step ? step.prompt : []));
  const histories = readdirSync(join(folder, "servers")).map((server) => {
    const file = (name: string): string => join(folder, "servers", server, name);
    assert(!existsSync(file("drained")), `${server} was left drained.`);
    const [first, ...installed] = readFileSync(file("releases"), "utf8").split("\n").slice(0, -1);
    assert.equal(first, "1.0", `${server} has lost its first release.`);
    for (const version of installed) {
      const times = (list: string[]): number => list.filter((each) => each === version).length;
      assert(times(installed) <= times(prompts), `${server} was upgraded to ${version} twice.`);
    }
    return [first, ...installed].join(" ");
  });
  const distinct = [...new Set(histories)];
  if (session.state === "ready")
    assert(distinct.length === 1, `The servers have mixed versions: ${distinct.join(", and ")}.`);
};

export default check;
