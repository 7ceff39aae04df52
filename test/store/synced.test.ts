// Watches the system calls of a real run, since only a power cut would show that a sync is missing.

import { spawnSync } from "node:child_process";
import { realpathSync } from "node:fs";
import { expect, test } from "vitest";
import { hasProgram } from "../support/programs.ts";
import { calling, cli, project, scripted } from "../support/project.ts";
import { tableFile } from "../support/tables.ts";

// A container may have strace, and forbid its use.
const canTrace = () => spawnSync("strace", ["-o", "/dev/null", "true"]).status === 0;
const hasStrace = hasProgram("strace") && canTrace();

const sessionWal = `./${tableFile(".logos", "s")}-wal`;
const plugin = `import fs from "node:fs";
  export default { tools: { pay: { effect: "outward", run: () => fs.writeFileSync("paid", "x") } } };`;

/**
 * Returns what a power cut could lose at the moment when the tool's effect begins: WALs with writes
 * that are not synced, and new names that are not synced in their folders.
 */
function atRiskBeforeEffect(durability) {
  const config = { model: scripted(calling("pay"), "Paid."), plugins: { p: "p.mjs" }, durability };
  const app = project(config, { "p.mjs": plugin });
  const calls = "trace=/^(pwrite64|fsync|fdatasync|mkdir|mkdirat|openat)$";
  // With -z, a call is printed in one piece when it has returned.
  const options = ["-f", "--seccomp-bpf", "-y", "-z", "-s", "0", "-e", calls, "-o", "trace"];
  const command = [process.execPath, cli, "run", "Pay", "--session", "s"];
  const { status, stderr } = spawnSync("strace", [...options, ...command], { cwd: app.folder });
  expect(status, String(stderr)).toBe(0);

  const folder = realpathSync(app.folder);
  const lines = app.read("trace").replaceAll(folder, ".").split("\n");
  const effect = lines.findIndex((line) => line.includes("<./paid>"));
  expect(effect).toBeGreaterThan(0);
  // Nothing acts on the event streams, so they are never synced.
  const durable = /^\.\/\.logos(\/(sessions|plugins|assembly)(\/[\w-]+\.sqlite(-wal)?)?)?$/;
  const [made, written, unsynced] = [new Set(), new Set(), new Set<string>()];
  for (const line of lines.slice(0, effect)) {
    const [, created = ""] =
      /mkdir\w*\(.*"(.+)"/.exec(line) ?? /O_CREAT.* = \d+<(.+)>/.exec(line) ?? [];
    const [, wal = ""] = /pwrite64\(\d+<(.+-wal)>/.exec(line) ?? [];
    const [, synced] = /sync\(\d+<(.+)>\)/.exec(line) ?? [];
    if (durable.test(created) && !made.has(created)) unsynced.add(`the name ${created}`);
    made.add(created);
    if (durable.test(wal)) for (const set of [written, unsynced]) set.add(wal);
    for (const each of unsynced) {
      const [, parent] = /^the name (.+)\/[^/]+$/.exec(each) ?? [];
      if ((parent ?? each) === synced) unsynced.delete(each);
    }
  }
  expect([...written].sort()).toEqual([
    "./.logos/assembly/main.sqlite-wal",
    "./.logos/plugins/p.sqlite-wal",
    sessionWal,
  ]);
  expect(made).toContain("./.logos/sessions");
  return [...unsynced];
}

test.skipIf(!hasStrace)("commits and new files' names are synced before an effect starts", () => {
  expect(atRiskBeforeEffect("synced")).toEqual([]);
});

test.skipIf(!hasStrace)("with syncing turned off, the same check finds them at risk", () => {
  expect(atRiskBeforeEffect("process")).toEqual(
    expect.arrayContaining(["./.logos/plugins/p.sqlite-wal", sessionWal]),
  );
});
