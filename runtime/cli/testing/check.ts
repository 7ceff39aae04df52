import { LogosError } from "../../../protocol/errors.ts";
import { type CheckOptions, type CheckReport, runCheck } from "../../check/check.ts";
import type { ConfigCheckReport } from "../../check/config.ts";
import type { CheckFinding, CheckPair } from "../../check/suite.ts";
import { quoted } from "../../drill/plan.ts";
import type { AgentCheckReport } from "../../simulation/types.ts";
import { numberOf } from "../flags.ts";
import { interruption } from "../interruption.ts";
import { counted, hangingIndent, oneLine, print, printErr, printJson } from "../output.ts";
import type { CommonOptions } from "../project.ts";
import { printCoverage } from "./coverage.ts";

interface Flags extends CommonOptions {
  seed?: string;
  cases?: string;
  from?: string;
  env?: string[];
  approved?: boolean;
  allowOutward?: boolean;
  prompt?: string[];
  check?: string;
  save?: string;
}

const reasonChars = 600;

export async function check(file: string | undefined, flags: Flags): Promise<void> {
  const { json, from, approved, allowOutward, env = [] } = flags;
  const { signal } = interruption();
  const options: CheckOptions = {
    from,
    approved,
    allowOutward,
    seed: numberOf(flags.seed),
    cases: numberOf(flags.cases),
    env: Object.fromEntries(env.map(variableOf)),
    signal,
    onFinding: (finding) => (json ? printErr(`· ${titleOf(finding)}`) : printFinding(finding)),
  };
  const checking =
    file === undefined ? checkConfig(options, flags) : checkFile(file, options, flags);
  const report = await checking.catch((error) => {
    throw signal.aborted ? new LogosError("cancelled", "The check was stopped.") : error;
  });
  if (!report.ok) process.exitCode = 1;
  if (json) printJson(report);
}

async function checkFile(file: string, options: CheckOptions, flags: Flags): Promise<CheckReport> {
  if (flags.prompt ?? flags.check ?? flags.save)
    throw new LogosError(
      "bad_usage",
      "--prompt, --check and --save are for a whole config, so name no file.",
    );
  const report = await runCheck(file, options);
  if (flags.json) return report;
  printPairs(report);
  print(`\n${summaryOf(report)}`);
  return report;
}

async function checkConfig(options: CheckOptions, flags: Flags): Promise<ConfigCheckReport> {
  const { json, config = "logos.json", prompt: prompts, check: invariant, save } = flags;
  const heading = (text: string): void => (json ? printErr(`· ${text}`) : print(`${text}:`));
  const { checkWholeConfig } = await import("../../check/config.ts");

  const report = await checkWholeConfig({
    ...options,
    config,
    prompts,
    invariant,
    save,
    onPlugin: (name) => heading(`The plugin ${name}`),
    onChecked(checked) {
      if (json) return;
      printPairs(checked);
      print();
    },
    onSystem: () => heading("The whole system, simulated"),
  });
  if (json) return report;
  printSystem(report.system, save);
  const { ok, seed, plugins, system } = report;
  const own = { claim: "", cases: system.cases, verdict: system.ok ? "passed" : "failed" } as const;
  const findings = [...Object.values(plugins).flatMap((each) => each.findings), own];
  print(`\n${summaryOf({ ok, seed, findings })}`);
  return report;
}

function printSystem(
  { failure, cases, coverage, leftOut, errors }: AgentCheckReport,
  save: string | undefined,
): void {
  if (!failure)
    printLine("passed", "no effect is repeated, undos restore, and kills change nothing", {
      cases,
    });
  else {
    printLine("FAILED", failure.condition, { cases, reason: failure.message });
    for (const [i, step] of failure.steps.entries())
      print(`${"".padEnd(13)}${i + 1}. ${oneLine(JSON.stringify(step), reasonChars)}`);
    print(
      save
        ? `To play this on real processes, with your own check: logos drill --steps ${quoted(save)}`
        : "To keep these steps for a drill, add --save FILE.",
    );
  }
  printCoverage(coverage);
  if (errors.length > 0) print("Some turns or calls failed, most often with:");
  for (const { message, times } of errors)
    print(`  - ${oneLine(message, 200)} (${counted(times, "time")})`);
  if (leftOut.length > 0)
    print(`These cannot be simulated, and were left out: ${leftOut.join(", ")}`);
}

function printPairs({ pairs }: CheckReport): void {
  if (pairs.length > 0) print();
  for (const pair of pairs) printPair(pair);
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

function summaryOf({ ok, seed, findings }: Omit<CheckReport, "pairs">): string {
  const count = (wanted: CheckFinding["verdict"]): string =>
    `${findings.filter(({ verdict }) => verdict === wanted).length} ${wanted}`;
  const counts = `${count("passed")}, ${count("failed")}, ${count("unchecked")}.`;
  return `${counts} ${ok ? `The seed was ${seed}.` : `To see it again, add --seed ${seed}`}`;
}
