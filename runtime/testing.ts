import { deferCallback } from "./api/facade.ts";
import { type CheckOptions, type CheckReport, runCheck } from "./check/check.ts";
import { runNamed } from "./drill/named.ts";
import type { DrillName, DrillOptions } from "./drill/options.ts";
import { planDrill } from "./drill/plan.ts";
import type { DrillReport } from "./drill/report.ts";
import { runDrill } from "./drill/run.ts";

export type { CheckOptions, CheckReport } from "./check/check.ts";
export type { DrillOptions } from "./drill/options.ts";
export type { DrillCheck, DrillReport } from "./drill/report.ts";

/**
 * Runs a drill, as `logos drill` does: one of the named ones, or your own. A violation is in the
 * report. It rejects only if the drill could not be run.
 *
 * @example
 * const report = await drill({ prompt: "Book the invoices.", kill: "tool@during-tool:book" });
 * expect(report.violations).toEqual([]);
 */
export async function drill(options: DrillOptions | DrillName): Promise<DrillReport> {
  const onWarning = (warning: string): void => process.emitWarning(warning, "LogosWarning");
  if (typeof options === "string") return runNamed(options, { onWarning });
  const plan = await planDrill(options);
  const { signal, onFault } = options;
  return runDrill(plan, { signal, onWarning, onFault: deferCallback(onFault) });
}

/**
 * Tests what a plugin's tools declare, as `logos check` does. A claim that fails is in the report.
 * It rejects only if the check could not be run.
 *
 * @example
 * const { findings } = await checkPlugin("books.ts");
 * expect(findings.filter(({ verdict }) => verdict === "failed")).toEqual([]);
 */
export function checkPlugin(file: string, options: CheckOptions = {}): Promise<CheckReport> {
  return runCheck(file, options);
}
