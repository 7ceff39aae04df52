import { existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { uniqueId } from "../../protocol/call-id.ts";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { storing } from "../../store/stream/storage-error.ts";
import { auditStreams } from "../../supervision/faults/audit.ts";
import type { Injection } from "../../supervision/faults/execution-counter.ts";
import { type Fault, formatFault } from "../../supervision/faults/fault.ts";
import { Home } from "../../supervision/local/home.ts";
import type { Settings } from "../config/schema.ts";
import { fewestThatFail } from "../steps/shrink.ts";
import type { TracedCall } from "../steps/trace.ts";

import { Drill, type DrillHooks, type DrillPlan } from "./drill.ts";
import { hasInverses } from "./evidence.ts";
import type { DrillReport, FaultReport } from "./report.ts";

/** A report, and the faults that were injected beside the steps' own. */
type Run = { report: DrillReport; faults: Fault[]; hasFailedWork: boolean };

/** Each run takes seconds, so the search for the fewest faults has a limit. */
const maxShrinkRuns = 30;

export async function runDrill(plan: DrillPlan, hooks: DrillHooks): Promise<DrillReport> {
  const { report, faults, hasFailedWork } = await runOnce(plan, hooks);
  if (!hasFailedWork || !plan.reset || faults.length === 0) return report;
  let smallest = report;
  let runs = 0;
  await fewestThatFail(faults, async (part) => {
    if (runs++ >= maxShrinkRuns) return false;
    hooks.onShrink?.(part.length);
    const listed = part.map((fault) => ({ ...fault, optional: true }));
    const replay: DrillPlan["replay"] = (only = part) => plan.replay(only);
    const fewer = {
      ...plan,
      faults: listed,
      randomFaults: [],
      apartMs: 0,
      disposable: true,
      replay,
    };
    const run = await runOnce(fewer, { signal: hooks.signal });
    // The world is reset for each run, so only the home of the smallest failure is of any use.
    const { home } = run.hasFailedWork ? smallest : run.report;
    if (home && !plan.settings.cluster) rmSync(home, { recursive: true, force: true });
    if (run.hasFailedWork) smallest = run.report;
    return run.hasFailedWork;
  });
  const { violations, faults: fewest, replay, home } = smallest;
  if (smallest === report && faults.length > 1) return report;
  return { ...report, home, shrunk: { violations, faults: fewest, replay } };
}

async function runOnce(given: DrillPlan, hooks: DrillHooks): Promise<Run> {
  await resetWorld(given);
  const plan = { ...given, settings: asOwnDeployment(given.settings) };
  const { cluster } = plan.settings;
  const made = storing(tmpdir(), () => mkdtempSync(join(tmpdir(), "logos-drill-")));
  const onInjection = (injection: Injection, calls: TracedCall[]): void =>
    hooks.onFault?.(reportOf(injection, plan, calls));
  const drill = new Drill(plan, { ...hooks, onInjection }, new Home(made));
  const cleanUpHome = async (mayRemove: boolean): Promise<string | undefined> => {
    // The home is empty if no system ever started, as when NATS cannot be reached.
    if (readdirSync(made).length === 0) return void rmSync(made, { recursive: true });
    if (mayRemove && (plan.disposable || !(await hasInverses(drill.transcript)))) {
      rmSync(made, { recursive: true, force: true });
      if (cluster)
        await (await import("../../supervision/cluster/deployment.ts")).removeDeployment(cluster);
      return undefined;
    }
    if (cluster)
      hooks.onWarning?.(`Its transcripts stay on NATS, under the "name" ${cluster.name}.`);
    return made;
  };
  try {
    const { violations, neverMade, injections, calls, table, ...found } = await drill
      .run()
      .catch(async (error) => {
        if (await cleanUpHome(true).catch(() => existsSync(made)))
          hooks.onWarning?.(`The drill's home is kept, so that what it did can be undone: ${made}`);
        throw error;
      });
    violations.push(...(await auditStreams(drill.transcript, table)));
    const ok = violations.length + neverMade.length === 0;
    const home = await cleanUpHome(ok);
    const report = {
      ok,
      violations: [...violations, ...neverMade],
      faults: injections.map((injection) => reportOf(injection, plan, calls)),
      ...found,
      replay: plan.replay(),
      ...(home && { home }),
    };
    const faults = injections.flatMap(({ fault }) => (fault.step ? [] : fault));
    return { report, faults, hasFailedWork: violations.length > 0 };
  } finally {
    await drill.transcript.close();
  }
}

async function resetWorld({ reset, settings }: DrillPlan): Promise<void> {
  try {
    await reset?.({ folder: settings.folder });
  } catch (error) {
    throw new LogosError("bad_usage", `The reset of the world failed: ${messageOf(error)}`);
  }
}

/** Puts a drill on a cluster's NATS in its own deployment, whose one machine runs every plugin. */
function asOwnDeployment(settings: Settings): Settings {
  const { cluster, plugins } = settings;
  if (!cluster) return settings;
  const unpinned = Object.entries(plugins).map(([name, plugin]) => [
    name,
    "machine" in plugin ? { ...plugin, machine: cluster.machine } : plugin,
  ]);
  const name = `drill-${uniqueId()}`;
  return { ...settings, cluster: { ...cluster, name }, plugins: Object.fromEntries(unpinned) };
}

function reportOf(injection: Injection, { replay }: DrillPlan, calls: TracedCall[]): FaultReport {
  const { fault, struck, tool, session, wasted, lost, redone } = injection;
  const tenths = (ms?: number): number | null => (ms === undefined ? null : +ms.toFixed(1));
  const times = { detectMs: tenths(injection.detectMs), restoreMs: tenths(injection.restoreMs) };
  const costs = { wasted, lost, redone };
  const { action } = fault;
  const { args, seq } = calls.find(({ call }) => call === injection.call) ?? {};
  const call = tool ? { call: { tool, args, session, seq } } : {};
  const command = replay(fault.step ? undefined : [fault]);
  return {
    action,
    fault: formatFault(fault),
    struck,
    ...call,
    ...times,
    ...costs,
    replay: command,
  };
}
