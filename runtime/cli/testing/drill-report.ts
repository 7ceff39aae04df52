import { quoted } from "../../drill/plan.ts";
import type { DrillReport } from "../../drill/report.ts";
import { counted, hangingIndent, oneLine, print, tableLines } from "../output.ts";

const maxViolationsShown = 20;
const maxErrorsShown = 5;
const maxSkippedShown = 10;

export function printFaults({ faults, replay }: DrillReport): void {
  if (faults.length === 0) return;
  const time = (ms: number | null): string => (ms === null ? "-" : `${ms} ms`);
  const [head = "", ...lines] = tableLines([
    ["FAULT", "STRUCK", "DETECT", "RESTORE", "WASTED", "LOST", "REDONE"],
    ...faults.map(({ action, fault, struck, detectMs, restoreMs, wasted, lost, redone }) => [
      `${action} ${fault}`,
      struck.length > 3 ? counted(struck.length, "node") : struck.join(", "),
      time(detectMs),
      time(restoreMs),
      wasted,
      lost,
      redone,
    ]),
  ]);
  print(head);
  for (const [i, fault] of faults.entries()) {
    print(lines[i]);
    if (fault.replay !== replay) print(hangingIndent(`    ${fault.replay}`, 6));
  }
}

export function printVerdict(report: DrillReport, worldChecked: boolean): void {
  const { ok, violations, faults, skipped, sessions, replay, home } = report;
  const calls = sessions.flatMap((session) => session.calls);
  const work = `${counted(sessions.length, "session")} and ${counted(calls.length, "tool call")}`;
  const verdict = ok ? "Passed" : `FAILED, with ${counted(violations.length, "violation")}`;
  print(`\n${verdict}: ${counted(faults.length, "fault")} in ${work}.`);
  for (const text of violations.slice(0, maxViolationsShown))
    print(hangingIndent(`  - ${text}`, 4));
  if (violations.length > maxViolationsShown) print("  The rest are in --json.");
  if (skipped.length > 0)
    print(`It had no chance to make ${counted(skipped.length, "other fault")}:`);
  for (const { action, fault } of skipped.slice(0, maxSkippedShown))
    print(`  - ${action} ${fault}`);
  if (skipped.length > maxSkippedShown) print("  The rest are in --json.");
  const errors = calls.flatMap(({ tool, error }) => (error ? `${tool}: ${error.message}` : []));
  if (errors.length > 0) print(`${counted(errors.length, "call")} ended in an error:`);
  for (const text of [...new Set(errors)].slice(0, maxErrorsShown))
    print(`  - ${oneLine(text, 200)}`);
  if (!worldChecked && faults.some(({ redone }) => redone > 0)) {
    print("Some calls ran again. To see that this did no harm outside Logos, add --check FILE.");
  }
  print(hangingIndent(`To run it again: ${replay}`, 2));
  if (!home) return;
  const [{ id = "ID" } = {}] = sessions;
  print(`Its home is kept. Try \`logos ${ok ? "undo" : "log"} ${id} --home ${quoted(home)}\`.`);
}
