import { LogosError, messageOf } from "../../../protocol/errors.ts";
import type { PersistedRootChart } from "../../../store/chart/persisted-chart.ts";
import type { CompiledChart } from "../../chart/compile.ts";
import type { Macrostep } from "../../chart/macrostep.ts";
import { migrateSnapshot } from "../../chart/migrate-snapshot.ts";
import { builtInVersion } from "./compile.ts";

/** Migrates a session's chart, and its saved idle state, to the agent's present machine, or throws. */
export function migrateAgent(agent: CompiledChart, chart: PersistedRootChart): Macrostep {
  if (agent.version !== builtInVersion && agent.version < chart.version) {
    const advice = 'To go back, give it a higher "version" and a "migrate".';
    const why = `The agent's version is ${agent.version}, and the session's is ${chart.version}.`;
    throw new LogosError("chart_changed", `${why} ${advice}`);
  }
  const { home, ...rest } = chart;
  const macrostep = migrateChart(agent, rest);
  try {
    const snapshot = { ...chart.snapshot, value: home?.value ?? {} };
    const idle =
      home && migrateChart(agent, { ...rest, snapshot, actors: home.actors, timers: home.timers });
    if (idle?.started.length === 0) {
      const { actors, timers } = idle.chart;
      macrostep.chart.home = { value: idle.chart.snapshot.value, actors, timers };
    }
  } catch {
    // The turn can go on without a saved idle state. If it is aborted, the chart starts afresh.
  }
  return macrostep;
}

function migrateChart(agent: CompiledChart, chart: PersistedRootChart): Macrostep {
  if (!agent.migrate || agent.version === chart.version) return migrateSnapshot(agent, chart);
  const { value, context } = structuredClone(chart.snapshot);
  let to: unknown;
  try {
    to = agent.migrate({ value, context }, chart.version);
  } catch (error) {
    throw new Error(`Its migration from version ${chart.version} failed: ${messageOf(error)}.`);
  }
  return migrateSnapshot(agent, chart, { to });
}
