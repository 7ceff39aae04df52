import { LogosError, messageOf } from "../../../protocol/errors.ts";
import type { PersistedRootChart } from "../../../store/chart/persisted-chart.ts";
import { builtInVersion } from "../../../store/chart/persisted-chart.ts";
import type { SessionState } from "../../../store/session/state.ts";
import type { CompiledChart } from "../../chart/compile.ts";
import type { Macrostep } from "../../chart/macrostep.ts";
import { isCompatible, migrateSnapshot } from "../../chart/migrate-snapshot.ts";
import { storedFormOf } from "../../chart/stored-chart.ts";

/** Migrates a session's chart, and its saved idle state, to the agent's present machine, or throws. */
export function migrateAgent(agent: CompiledChart, chart: PersistedRootChart): Macrostep {
  if (agent.version !== builtInVersion && agent.version < chart.version) {
    const advice = 'To go back, give it a higher "version" and a "migrate".';
    const why = `The agent's version is ${agent.version}, and the session's is ${chart.version}.`;
    throw new LogosError("chart_changed", `${why} ${advice}`);
  }
  const { home, ...rest } = chart;
  const macrostep = migrateChart(agent, rest);
  if (!home) return macrostep;
  const snapshot = { ...chart.snapshot, value: home.value };
  const idle = migrateChart(agent, { ...rest, snapshot, actors: home.actors, timers: home.timers });
  // An abort runs nothing, so an actor that the idle state has gained counts as finished.
  for (const { actor } of idle.started) delete actor.call;
  const { actors, timers } = idle.chart;
  macrostep.chart.home = { value: idle.chart.snapshot.value, actors, timers };
  return macrostep;
}

/** Returns why this session would stop with `chart_changed` under the agent, if it would. */
export function whyItWouldStop(agent: CompiledChart, state: SessionState): string | undefined {
  try {
    if (state.chart && needsMigration(agent, state)) migrateAgent(agent, state.chart);
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}

export function needsMigration(agent: CompiledChart, state: SessionState): boolean {
  return !!state.chart && !isCompatible(agent, state.chart) && !isDisposable(state);
}

/** The built-in loop keeps nothing between turns, so its chart need not be migrated. */
export function isDisposable({ chart, openTurn }: SessionState): boolean {
  return chart?.version === builtInVersion && !openTurn;
}

function migrateChart(agent: CompiledChart, chart: PersistedRootChart): Macrostep {
  if (!agent.migrate || agent.version === chart.version) return migrateSnapshot(agent, chart);
  let to: unknown;
  try {
    to = agent.migrate(storedFormOf(chart) as never, chart.version);
  } catch (error) {
    throw new Error(`Its migration from version ${chart.version} failed: ${messageOf(error)}.`);
  }
  return migrateSnapshot(agent, chart, { to });
}
