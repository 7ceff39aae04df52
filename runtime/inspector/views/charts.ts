import type { Json } from "../../../protocol/json.ts";
import { isWorker, sessionAt, streamNamePattern } from "../../../protocol/names.ts";
import {
  activeIn,
  type MachineOutline,
  type Outline,
  valueAt,
} from "../../../store/chart/outline.ts";
import {
  describeState,
  type PersistedChart,
  type PersistedRootChart,
  type StateValue,
} from "../../../store/chart/persisted-chart.ts";
import { chartIn } from "../../../store/plugin/scope-states.ts";
import { prune } from "../../../store/session/conversation/tool-result-view.ts";
import type { ProcessState } from "../../../store/system/process-entries.ts";
import { builtInCharts, outlineOfSession } from "../../render/built-in-charts.ts";
import type { History } from "../history/history.ts";
import { latestAt } from "../history/stream-index.ts";

export type ChartView = {
  title: string;
  machine: MachineOutline;
  /** `state` and `active` are empty if the statechart is not running. */
  state: string;
  active: number[];
  context: string;
};

/** `note` says what is left out, or whose charts these are if they are not the node's own. */
export type ChartsView = { charts: ChartView[]; note?: string };

const contextChars = 50_000;
const maxScopes = 8;
const maxInnerCharts = 16;

/** Returns every statechart of one node, with the user's own first. */
export async function chartsView(
  history: History,
  node: string,
  process: ProcessState | undefined,
  time: number,
): Promise<ChartsView> {
  const name = sessionAt(node) ?? node;
  if (!streamNamePattern.test(name) && !isWorker(name)) return { charts: [] };
  if (name !== node) return ofSession(history, name, time);
  if (process?.kind !== "plugin") return { charts: ofProcess(process) };
  const { own, state, note } = await ofPlugin(history, name, time);
  const needs = (process.needs ?? []).map((need) =>
    machineView(`needs ${need.name}`, builtInCharts.dependency[0], need.state, need),
  );
  return {
    charts: [...own, ...ofProcess(process, state), ...needs.flat()],
    note: note ?? noteOnCount(own),
  };
}

async function ofSession(history: History, id: string, time: number): Promise<ChartsView> {
  const index = await history.sessionAt(id, time);
  const commit = index && latestAt(index.commits, time);
  if (!commit) return { charts: [] };
  const chart = index.chart.at(time) as PersistedRootChart | null;
  const outline = outlineOfSession({ ...commit, chart, client: index.state.client });
  const charts = ofChart("agent", outline, chart);
  const original = index.id === id ? index.state.forkedFrom : index.id;
  const isOriginal = index.id !== id || time < index.forkedAt;
  const note = `${id} had not been forked yet. This is the chart of its original, ${original}.`;
  return { charts, note: isOriginal ? note : noteOnCount(charts) };
}

function noteOnCount(charts: ChartView[]): string | undefined {
  return charts.length < maxInnerCharts
    ? undefined
    : `At most ${maxInnerCharts} machines of a chart have tabs.`;
}

async function ofPlugin(
  history: History,
  name: string,
  time: number,
): Promise<{ own: ChartView[]; state?: Json; note?: string }> {
  const { outlines, states } = await history.plugin(name);
  const outline = latestAt(outlines, time)?.outline ?? [];
  if (outline.length === 0) return { own: [], state: states.get("")?.at(time) ?? undefined };
  const own = [...states].slice(-maxScopes).flatMap(([scope, state]) => {
    const chart = chartIn(state.at(time));
    return chart ? ofChart(scope ? `machine for ${scope}` : "machine", outline, chart) : [];
  });
  const note = `Only the machines of the ${maxScopes} sessions that changed last have tabs.`;
  return {
    own: own.length > 0 ? own : ofChart("machine", outline, null),
    note: states.size > maxScopes ? note : undefined,
  };
}

/** Returns a chart and those that it can invoke. The latter keep their tabs while not running. */
function ofChart(title: string, outline: Outline, root: PersistedChart | null): ChartView[] {
  const views: ChartView[] = [];
  const visit = (
    name: string,
    index: number,
    chart: PersistedChart | undefined,
    above: number[],
  ): void => {
    if (views.length >= maxInnerCharts || (!chart && above.includes(index))) return;
    const machine = outline[index];
    views.push(...machineView(name, machine, chart?.snapshot.value, chart?.snapshot.context));
    for (const [src, inner] of Object.entries(machine?.machines ?? {})) {
      const running = Object.values(chart?.actors ?? {}).filter((actor) => actor.src === src);
      const label = `${name} › ${src.startsWith("xstate.") ? outline[inner]?.id : src}`;
      for (const [nth, actor] of (running.length > 0 ? running : [undefined]).entries())
        visit(nth ? `${label} ${nth + 1}` : label, inner, actor?.chart, [...above, index]);
    }
  };
  visit(title, 0, root ?? undefined, []);
  return views;
}

function ofProcess(process: ProcessState | undefined, state?: Json): ChartView[] {
  if (!process) return [];
  const { kind, value, pid, restarts, provides, waitingFor, failure } = process;
  if (kind === "supervisor") return machineView(kind, builtInCharts.supervisor[0], value, { pid });
  const [own] = kind === "router" ? builtInCharts.router : builtInCharts.node;
  // The state that the process reported is used only while its supervisor believes it is running.
  const phase = typeof value === "object" ? value.alive : value;
  const first = kind === "router" ? "starting" : "loading";
  const ownValue = own && valueAt(own, phase === "starting" ? first : process.state);
  return [
    ...machineView("lifecycle", own, ownValue, { provides, waitingFor, failure, state }),
    ...machineView("supervision", builtInCharts.child[0], value, { pid, restarts, failure }),
  ];
}

function machineView(
  title: string,
  machine: MachineOutline | undefined,
  value: StateValue | undefined,
  context: unknown,
): ChartView[] {
  if (!machine) return [];
  return [
    {
      title,
      machine: { ...machine, machines: {} },
      state: describeState(value ?? {}),
      active: value === undefined ? [] : [0, ...activeIn(machine, value)],
      context: prune(JSON.stringify(context, null, 2) ?? "", contextChars),
    },
  ];
}
