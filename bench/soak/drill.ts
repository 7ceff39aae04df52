// Random kills and freezes of every kind of process, under concurrent sessions.
import { randomInt } from "node:crypto";
import { cpSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { Command } from "commander";
import { type DrillReport, drill } from "logos-harness/testing";

const { faults, sessions, seed, json } = new Command("soak")
  .option("--faults <n>", "how many kills and freezes", Number, 1000)
  .option("--sessions <n>", "how many run at once", Number, 20)
  .option("--seed <n>", "default: a new one", Number, randomInt(1_000_000))
  .option("--json", "print JSON")
  .parse()
  .opts<{ faults: number; sessions: number; seed: number; json?: boolean }>();

const folder = mkdtempSync(join(tmpdir(), "logos-soak-"));
cpSync(fileURLToPath(new URL("../../examples/drills", import.meta.url)), folder, {
  recursive: true,
});
console.error(`Seed ${seed}. The world's files are in ${folder}.`);

const interrupt = new AbortController();
process.once("SIGINT", () => interrupt.abort());
const begun = performance.now();
let made = 0;
const report = await drill({
  config: join(folder, "logos.json"),
  check: join(folder, "check.ts"),
  prompt: Array(3).fill("book pay file ship look book pay file ship"),
  random: faults,
  seed,
  sessions,
  allowOutward: true,
  signal: interrupt.signal,
  onFault() {
    made += 1;
    if (made % 50 === 0) console.error(`${made} faults after ${seconds()} s`);
  },
});

const figures = {
  seed,
  seconds: seconds(),
  faults: report.faults.length,
  sessions: report.sessions.length,
  calls: report.sessions.flatMap(({ calls }) => calls).length,
  wasted: sum("wasted"),
  lost: sum("lost"),
  redone: sum("redone"),
};
const { violations } = report;
if (json) console.log(JSON.stringify({ ...figures, targets: byTarget(report), violations }));
else {
  console.table(byTarget(report));
  console.table(figures);
  console.log(violations.join("\n") || "No session was lost, and no effect was repeated.");
}
if (report.ok && report.faults.length === faults) {
  for (const path of [folder, report.home]) if (path) rmSync(path, { recursive: true });
} else {
  console.error(`It failed after ${made} of ${faults} faults. Its home is ${report.home}.`);
  process.exitCode = 1;
}

function seconds(): number {
  return Math.round((performance.now() - begun) / 1000);
}

function sum(cost: "wasted" | "lost" | "redone"): number {
  return report.faults.reduce((total, fault) => total + fault[cost], 0);
}

/** A fault with two targets counts for both. */
function byTarget({ faults }: DrillReport): Record<string, { kill: number; freeze: number }> {
  const counts: ReturnType<typeof byTarget> = {};
  for (const { action, fault } of faults) {
    for (const target of fault.slice(0, fault.indexOf("@")).split("+")) {
      counts[target] ??= { kill: 0, freeze: 0 };
      counts[target][action] += 1;
    }
  }
  return counts;
}
