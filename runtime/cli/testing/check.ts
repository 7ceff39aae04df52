import { LogosError } from "../../../protocol/errors.ts";
import { type CheckReport, runCheck } from "../../check/check.ts";
import type { CheckFinding, CheckPair } from "../../check/suite.ts";
import { numberOf } from "../flags.ts";
import { interruption } from "../interruption.ts";
import { counted, hangingIndent, oneLine, print, printErr, printJson } from "../output.ts";

interface Flags {
  seed?: string;
  cases?: string;
  from?: string;
  env?: string[];
  approved?: boolean;
  json?: boolean;
}

const reasonChars = 600;

export async function check(file: string, { json, env = [], ...flags }: Flags): Promise<void> {
  const { signal } = interruption();
  const report = await runCheck(file, {
    ...flags,
    seed: numberOf(flags.seed),
    cases: numberOf(flags.cases),
    env: Object.fromEntries(env.map(variableOf)),
    signal,
    onFinding: (finding) => (json ? printErr(`· ${titleOf(finding)}`) : printFinding(finding)),
  }).catch((error) => {
    throw signal.aborted ? new LogosError("cancelled", "The check was stopped.") : error;
  });
  if (!report.ok) process.exitCode = 1;
  if (json) return printJson(report);
  if (report.pairs.length > 0) print();
  for (const pair of report.pairs) printPair(pair);
  print(`\n${summaryOf(report)}`);
}

function variableOf(given: string): [string, string] {
  const [, name, value = ""] = /^([^=]+)=(.*)$/s.exec(given) ?? [];
  if (name) return [name, value];
  throw new LogosError("bad_usage", "--env takes NAME=VALUE.");
}

function titleOf({ tool, claim }: CheckFinding): string {
  return tool ? `${tool}: ${claim}` : claim;
}

function printFinding(finding: CheckFinding): void {
  const { verdict } = finding;
  printLine(verdict === "failed" ? "FAILED" : verdict, titleOf(finding), finding);
}

function printPair({ tools, commute, ...found }: CheckPair): void {
  const verdict = commute === null ? "unchecked" : commute ? "any order" : "in order";
  const order =
    commute === null ? "" : commute ? ": no difference was found" : ": their order matters";
  printLine(
    verdict,
    tools.join(" and ") + order,
    commute === false ? { cases: 0, calls: found.calls } : found,
  );
}

function printLine(
  verdict: string,
  title: string,
  { cases, reason, calls }: Omit<CheckPair, "tools" | "commute">,
): void {
  const detail = (text: string): void => print(hangingIndent(`${"".padEnd(13)}${text}`, 15));
  print(`${verdict.padEnd(11)}${title}${reason || calls ? "" : ` (${counted(cases, "case")})`}`);
  for (const [i, { tool, args }] of (calls ?? []).entries())
    detail(`${i + 1}. ${tool} ${JSON.stringify(args)}`);
  if (reason) detail(oneLine(reason, reasonChars));
}

function summaryOf({ ok, seed, findings }: CheckReport): string {
  const count = (wanted: CheckFinding["verdict"]): string =>
    `${findings.filter(({ verdict }) => verdict === wanted).length} ${wanted}`;
  const counts = `${count("passed")}, ${count("failed")}, ${count("unchecked")}.`;
  return `${counts} ${ok ? `The seed was ${seed}.` : `To see it again, add --seed ${seed}`}`;
}
