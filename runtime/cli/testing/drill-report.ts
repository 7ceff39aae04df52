import { quoted } from "../../drill/plan.ts";
import type { DrillReport } from "../../drill/report.ts";
import { describeEnd } from "../../steps/trace.ts";
import { counted, hangingIndent, oneLine, print, tableLines } from "../output.ts";
import { printCoverage } from "./coverage.ts";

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

export function printVerdict(
  report: DrillReport,
  given: { hasCheck: boolean; canShrink: boolean; hasSteps?: boolean },
): void {
  const { ok, violations, faults, skipped, sessions, replay, home } = report;
  const calls = sessions.flatMap((session) => session.calls);
  const work = `${counted(sessions.length, "session")} and ${counted(calls.length, "tool call")}`;
  const { states, tools } = report.coverage;
  const isPartial =
    sessions.some(({ waitsFor }) => waitsFor.length > 0) && states.missed.length > 0;
  const passed = isPartial ? "Passed as far as it went" : "Passed";
  const verdict = ok ? passed : `FAILED, with ${counted(violations.length, "violation")}`;
  print(`\n${verdict}: ${counted(faults.length, "fault")} in ${work}.`);
  for (const text of violations.slice(0, maxViolationsShown))
    print(hangingIndent(`  - ${text}`, 4));
  if (violations.length > maxViolationsShown) print("  The rest are in --json.");
  printEnds(sessions);
  printCoverage({ states, tools });
  if (skipped.length > 0)
    print(`It had no chance to make ${counted(skipped.length, "other fault")}:`);
  for (const { action, fault } of skipped.slice(0, maxSkippedShown))
    print(`  - ${action} ${fault}`);
  if (skipped.length > maxSkippedShown) print("  The rest are in --json.");
  const errors = calls.flatMap(({ tool, error }) => (error ? `${tool}: ${error.message}` : []));
  if (errors.length > 0) print(`${counted(errors.length, "call")} ended in an error:`);
  for (const text of [...new Set(errors)].slice(0, maxErrorsShown))
    print(`  - ${oneLine(text, 200)}`);
  if (!given.hasCheck && faults.some(({ redone }) => redone > 0)) {
    print("Some calls ran again. To see that this did no harm outside Logos, add --check FILE.");
  }
  if (isPartial && !given.hasSteps)
    print("To go further, give it events, approvals and timers with --steps FILE.");
  print(hangingIndent(`To run it again: ${replay}`, 2));
  if (report.shrunk) printShrunk(report.shrunk);
  else if (!ok && !given.canShrink && faults.length > 1)
    print("To find which faults cause this, add --reset FILE.");
  if (!home) return;
  const [{ id = "ID" } = {}] = sessions;
  print(`Its home is kept. Try \`logos ${ok ? "undo" : "log"} ${id} --home ${quoted(home)}\`.`);
}

function printEnds(sessions: DrillReport["sessions"]): void {
  const idsByEnd = new Map<string, string[]>();
  for (const session of sessions) {
    if (!session.state && session.status === "idle") continue;
    const end = describeEnd(session);
    idsByEnd.set(end, [...(idsByEnd.get(end) ?? []), session.id]);
  }
  for (const [end, [first, ...others]] of [...idsByEnd].slice(0, maxSkippedShown))
    print(`${first}${others.length > 0 ? ` and ${others.length} more` : ""}: ${oneLine(end, 600)}`);
}

function printShrunk({ faults, violations, replay }: Required<DrillReport>["shrunk"]): void {
  print(
    faults.length > 0
      ? `\nIt fails with only ${counted(faults.length, "fault")}:`
      : "\nIt fails with no fault at all.",
  );
  for (const { action, fault, call } of faults) {
    const entry = call?.seq ? `, entry ${call.seq} of ${call.session}` : "";
    const struck = call
      ? `, in ${call.tool} ${oneLine(JSON.stringify(call.args) ?? "", 200)}${entry}`
      : "";
    print(`  ${action} ${fault}${struck}`);
  }
  print(hangingIndent(`  - ${violations[0]}`, 4));
  print(hangingIndent(`To repeat that: ${replay}`, 2));
}
