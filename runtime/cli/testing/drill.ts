import { LogosError, messageOf } from "../../../protocol/errors.ts";
import type { ClusterSettings } from "../../../protocol/nats/settings.ts";
import type { DrillHooks } from "../../drill/drill.ts";
import { isDrillName, runNamed } from "../../drill/named.ts";
import type { DrillName } from "../../drill/options.ts";
import { planDrill } from "../../drill/plan.ts";
import type { DrillReport } from "../../drill/report.ts";
import { runDrill } from "../../drill/run.ts";
import { scenarios } from "../../drill/scenarios.ts";
import { numberOf } from "../flags.ts";
import { counted, print, printErr, printJson, printTable } from "../output.ts";
import { type CommonOptions, clusterOf } from "../project.ts";
import { printFaults, printVerdict } from "./drill-report.ts";

interface Flags extends CommonOptions {
  list?: boolean;
  debug?: boolean;
  kill?: string[];
  freeze?: string[];
  random?: string;
  seed?: string;
  sessions?: string;
  script?: string;
  steps?: string;
  check?: string;
  reset?: string;
  allowOutward?: boolean;
}

const names = Object.keys(scenarios).filter(isDrillName);
const paper = { name: "paper", summary: "all of these, with our figures beside the paper's" };

export function drill(prompts: string[], flags: Flags): Promise<void> {
  // The user's check may have left a socket or a timer open.
  const exit = (): unknown => process.stdout.write("", () => process.exit());
  return dispatch(prompts, flags).finally(() => setTimeout(exit).unref());
}

async function dispatch(prompts: string[], flags: Flags): Promise<void> {
  const { list, json, config, home, debug: _, ...own } = flags;
  if (list) return listDrills(json);
  if (home) throw new LogosError("bad_usage", "A drill makes a scratch home, so leave out --home.");
  const [name = ""] = prompts;
  const named = prompts.length === 1 && (name === paper.name || isDrillName(name));
  if (named && Object.keys(own).length > 0) {
    throw new LogosError(
      "bad_usage",
      `The drill "${name}" is complete as it is: it takes only --json.`,
    );
  }
  const hooks = createHooks();
  const numbers = {
    random: numberOf(own.random),
    seed: numberOf(own.seed),
    sessions: numberOf(own.sessions),
  };

  const cluster = named ? await clusterOf(flags) : undefined;
  if (named && !isDrillName(name)) return runPaper(hooks, json, cluster);
  const report = named
    ? await runNamed(name, hooks, cluster)
    : await runDrill(await planDrill({ ...own, ...numbers, config, prompt: prompts }), hooks);
  if (!report.ok) process.exitCode = 1;
  if (json) return printJson(report);
  printFaults(report);
  printVerdict(report, {
    hasCheck: named || !!own.check,
    canShrink: named || !!own.reset,
    hasSteps: !!own.steps,
  });
}

function createHooks(): DrillHooks {
  const interrupt = new AbortController();
  const stopped = new LogosError("cancelled", "The drill was stopped.");
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"])
    process.on(signal, () => interrupt.abort(stopped));
  // The user's check runs in this process. If it throws, the drill must still thaw and unmount
  // everything.
  process.on("uncaughtException", (error) =>
    interrupt.abort(
      new LogosError(
        "cancelled",
        `The drill was stopped by an uncaught error: ${messageOf(error)}`,
      ),
    ),
  );
  return {
    signal: interrupt.signal,
    onFault: ({ action, fault }) => printErr(`· ${action} ${fault}`),
    onShrink: (faults) => printErr(`· again, with ${counted(faults, "fault")}`),
    onWarning: (warning) => printErr(`warning: ${warning}`),
  };
}

function listDrills(json: boolean | undefined): void {
  const drills = [...names.map((name) => ({ name, summary: scenarios[name].summary })), paper];
  if (json) printJson(drills);
  else printTable(drills.map(({ name, summary }) => [name, summary]));
}

async function runPaper(
  hooks: DrillHooks,
  json: boolean | undefined,
  cluster: ClusterSettings | undefined,
): Promise<void> {
  const reports: (DrillReport & { name: DrillName })[] = [];
  for (const name of names) {
    printErr(`· ${name}: ${scenarios[name].summary}`);
    reports.push({ name, ...(await runNamed(name, { ...hooks, onFault: undefined }, cluster)) });
  }
  const drills = reports.map((it) => ({ ...it, figures: scenarios[it.name].figures(it) }));
  const failed = drills.filter(({ ok }) => !ok);
  if (failed.length > 0) process.exitCode = 1;
  if (json) return printJson(drills);
  printTable([
    ["DRILL", "", "MEASURE", "OURS", "PAPER"],
    ...drills.flatMap(({ name, ok, figures }) =>
      figures.map(({ measure, ours, paper }, i) => [
        ...(i === 0 ? [name, ok ? "passed" : "FAILED"] : ["", ""]),
        measure,
        ours,
        paper,
      ]),
    ),
  ]);
  print("\nOur model is scripted, and the paper's figures are from its authors' machine.");
  for (const report of failed) printVerdict(report, { hasCheck: true, canShrink: true });
}
