import { deferCallback } from "./api/facade.ts";
import { type CheckOptions, type CheckReport, runCheck } from "./check/check.ts";
import { runNamed } from "./drill/named.ts";
import type { DrillName, DrillOptions } from "./drill/options.ts";
import { planDrill } from "./drill/plan.ts";
import type { DrillReport } from "./drill/report.ts";
import { runDrill } from "./drill/run.ts";
import { runAgentCheck } from "./simulation/property/check-agent.ts";
import { startSimulation } from "./simulation/simulate.ts";
import type {
  AgentCheckOptions,
  AgentCheckReport,
  Simulation,
  SimulationOptions,
} from "./simulation/types.ts";

export type { CheckOptions, CheckReport } from "./check/check.ts";
export type { DrillOptions } from "./drill/options.ts";
export type { DrillCheck, DrillReport } from "./drill/report.ts";
export type {
  AgentCheckOptions,
  AgentCheckReport,
  Simulation,
  SimulationOptions,
} from "./simulation/types.ts";
export type { Step } from "./steps/step.ts";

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

/**
 * Starts a config in this process, on a simulated machine whose clock the test moves. The chart and the
 * tools really run. Processes, sockets, Logos's storage and the model are stood in for.
 *
 * @example
 * const system = await simulate({ stubs: { pay: () => null } });
 * await system.play({ prompt: "Please refund A2" });
 * expect((await system.advance(3 * 86_400_000)).state).toBe("declined");
 * await system.close();
 */
export function simulate(options: SimulationOptions = {}): Promise<Simulation> {
  return startSimulation(options);
}

/**
 * Plays generated steps and kills on a simulated system, and checks the paper's conditions and your
 * invariant after each. A failure is in the report. It rejects only if the search could not be run.
 *
 * @example
 * const { failure } = await checkAgent({ prompts: ["2.0"], invariant: noMixedVersions });
 * expect(failure).toBeUndefined();
 */
export function checkAgent(options: AgentCheckOptions = {}): Promise<AgentCheckReport> {
  return runAgentCheck(options);
}
