// Lays out the timeline: one lane for each process, with its states, calls, deaths and recoveries.
// Positions are shares of the width, so the page only has to draw them.

import type { Ruling } from "../../../protocol/hooks.ts";
import { sessionAddress, sessionAt } from "../../../protocol/names.ts";
import { applyProcessChange } from "../../../store/system/process-entries.ts";
import type { Home } from "../../../supervision/local/home.ts";
import type { History } from "../history/history.ts";
import { reconciledText, type TimedCall } from "../history/plugin-index.ts";
import { countUpTo, type Timed, type TimelineEvent } from "../history/stream-index.ts";
import { processesAt } from "./system.ts";

/** A horizontal range, whose ends are shares of the width. */
type Range = { x: number; to: number };

export type Lane = {
  id: string;
  /** For a sub-agent, the id that its parent gave it. */
  actor?: string;
  kind: string;
  /** The process's state at the time that is shown. */
  state?: string;
  states: (Range & { state: string })[];
  /** The lane's calls. Those that overlap get different values of `row`. */
  calls: (Range & Timed & { name: string; row: number; ms?: number; failed?: boolean })[];
  /** What the plugin's hooks decided. `text` names the hook and the session. */
  rulings: { x: number; verdict: Ruling["verdict"]; text: string }[];
  /** A death that no supervisor has seen has no `time`. */
  marks: {
    x: number;
    time?: number;
    kind: "death" | "recovery" | "switch" | "outcome";
    text: string;
  }[];
};

export type TimelineView = {
  moments: (Timed & { x: number })[];
  cursor: number;
  /** How many events there are before these, and after. */
  before: number;
  after: number;
  leavesOutSessions: boolean;
  lanes: Lane[];
};

const kinds = ["supervisor", "router", "observer", "model", "worker", "harness", "plugin"];
const maxRows = 4;
/** Where a death is drawn that came at some time after the last event. */
const afterLastEvent = 0.985;

export function timelineView(
  history: History,
  home: Home,
  events: number,
  time: number,
): TimelineView {
  const all = history.events;
  // Count in whole pages from the end, so that the picture stands still while the cursor crosses
  // it.
  const after = Math.floor((all.length - Math.max(countUpTo(all, time), 1)) / events) * events;
  const before = Math.max(all.length - after - events, 0);
  const moments = all.slice(before, all.length - after);
  const scale = new Scale(moments, all[all.length - after]?.time);
  const lanes = new Lanes(scale);
  if (moments.length > 0) {
    drawProcesses(history, scale, lanes);
    drawCalls(history, scale, lanes);
    drawRulings(history, scale, lanes);
    drawOutcomes(history, scale, lanes);
  }
  if (after <= 0) drawUnseenDeaths(history, home, lanes);
  const processes = processesAt(history, home, time);
  return {
    moments: moments.map((moment) => ({ time: moment.time, x: scale.x(moment.time) })),
    cursor: scale.x(time),
    before,
    after: Math.max(after, 0),
    leavesOutSessions: history.leavesOutSessions,
    lanes: lanes.sorted().map((lane) => ({
      ...lane,
      actor: history.sessions.get(sessionAt(lane.id) ?? "")?.state.parent?.actor,
      state: processes.get(lane.id)?.state,
    })),
  };
}

/**
 * Maps times to positions. Pauses are logarithmic, so an idle hour does not hide a 5 ms recovery.
 */
class Scale {
  readonly from: number;
  readonly until: number;
  readonly #moments: TimelineEvent[];
  readonly #positions: number[] = [];

  constructor(moments: TimelineEvent[], until = Infinity) {
    this.from = moments[0]?.time ?? 0;
    this.until = until;
    this.#moments = moments;
    let position = 0;
    for (const [nth, { time }] of moments.entries()) {
      position += Math.log2(2 + Math.min(time - (moments[nth - 1]?.time ?? time), 10_000));
      this.#positions.push(position);
    }
  }

  x(time: number): number {
    if (time >= this.until || time === Infinity) return 1;
    const position = this.#positions[countUpTo(this.#moments, time) - 1] ?? 0;
    return Math.round((position / (this.#positions.at(-1) ?? 1)) * 9700) / 10_000;
  }

  contains(time: number): boolean {
    return time >= this.from && time < this.until;
  }
}

class Lanes {
  readonly #scale: Scale;
  readonly #lanes = new Map<string, Lane>();

  constructor(scale: Scale) {
    this.#scale = scale;
  }

  of(id: string, kind: string): Lane {
    const lane = this.#lanes.get(id) ?? { id, kind, states: [], calls: [], rulings: [], marks: [] };
    this.#lanes.set(id, lane);
    return lane;
  }

  addCall(lane: Lane, { time, end, name, failed }: TimedCall): void {
    const [x, to] = [this.#scale.x(time), this.#scale.x(end ?? Infinity)];
    const taken = lane.calls.slice(-4 * maxRows).filter((other) => other.to > x && other.x < to);
    let row = 0;
    while (row < maxRows - 1 && taken.some((other) => other.row === row)) row += 1;
    const ms = end === undefined ? undefined : Math.round(end - time);
    lane.calls.push({ x, to, time, name, row, ms, failed });
  }

  sorted(): Lane[] {
    return [...this.#lanes.values()]
      .filter(({ kind }) => kinds.includes(kind))
      .sort((a, b) => kinds.indexOf(a.kind) - kinds.indexOf(b.kind) || a.id.localeCompare(b.id));
  }
}

function drawProcesses({ processes }: History, scale: Scale, lanes: Lanes): void {
  const { changes, marks } = processes;
  const now = new Map(processes.at(scale.from - 0.001));
  const open = new Map<string, Lane["states"][number]>();
  const draw = (id: string, x: number): void => {
    const { state, kind = "" } = now.get(id) ?? {};
    const last = open.get(id);
    if (last?.state === state) return;
    if (last) last.to = x;
    open.delete(id);
    if (state === undefined) return;
    const stretch = { x, to: 1, state };
    open.set(id, stretch);
    lanes.of(id, kind).states.push(stretch);
  };
  for (const id of now.keys()) draw(id, 0);

  for (const change of changes.slice(countUpTo(changes, scale.from - 0.001))) {
    const { time } = change;
    if (!scale.contains(time)) break;
    const x = scale.x(time);
    applyProcessChange(now, change);
    const id = change.type === "process" ? change.process.id : "id" in change ? change.id : "";
    for (const each of id ? [id] : [...open.keys()]) draw(each, x);
  }
  for (const mark of marks.filter(({ time }) => scale.contains(time))) {
    const { id, kind, time, type } = mark;
    const text =
      type === "death" ? mark.text : mark.ms === undefined ? "back" : `back in ${mark.ms} ms`;
    lanes.of(id, kind).marks.push({ x: scale.x(time), time, kind: type, text });
  }
}

/** Draws what has died since the supervisor was killed, which nothing has recorded yet. */
function drawUnseenDeaths(history: History, home: Home, lanes: Lanes): void {
  const x = afterLastEvent;
  for (const { id, kind, state } of processesAt(history, home, Infinity).values()) {
    if (state !== "dead" || history.processes.now.get(id)?.state === "dead") continue;
    const { states, marks } = lanes.of(id, kind);
    for (const stretch of states) stretch.to = Math.min(stretch.to, x);
    states.push({ x, to: 1, state });
    marks.push({ x, kind: "death", text: "has died, at a time that no supervisor recorded" });
  }
}

function drawRulings({ sessions }: History, scale: Scale, lanes: Lanes): void {
  for (const { id, conversation, forkedAt } of sessions.values()) {
    for (const { time, plugin, hook, verdict } of conversation.rulings) {
      if (time < forkedAt || !scale.contains(time)) continue;
      const text = `${hook} hook, in ${id}: ${verdict}`;
      lanes.of(plugin, "plugin").rulings.push({ x: scale.x(time), verdict, text });
    }
  }
}

/** Marks where a call's outcome became unknown, and where a person or its tool found it out. */
function drawOutcomes({ sessions, plugins }: History, scale: Scale, lanes: Lanes): void {
  const mark = (id: string, kind: string, time: number, text: string): void => {
    if (scale.contains(time))
      lanes.of(id, kind).marks.push({ x: scale.x(time), time, kind: "outcome", text });
  };
  for (const { id, conversation, forkedAt } of sessions.values())
    for (const { time, text } of conversation.outcomes)
      if (time >= forkedAt) mark(sessionAddress(id), "harness", time, text);
  for (const [node, { reconciled }] of plugins)
    for (const { time, happened } of [...reconciled.values()].flat())
      mark(node, "plugin", time, reconciledText(happened));
}

function drawCalls({ sessions, plugins, processes }: History, scale: Scale, lanes: Lanes): void {
  const within = ({ time, end = Infinity }: TimedCall): boolean =>
    time < scale.until && end >= scale.from;
  const answered = new Map<string, TimedCall & { node: string }>();
  for (const { id, ownCalls, switches } of sessions.values()) {
    const lane = (): Lane => lanes.of(sessionAddress(id), "harness");
    for (const call of ownCalls.filter(within)) {
      lanes.addCall(lane(), call);
      const { node, sent: time = call.time } = call;
      if (node && time < scale.until) answered.set(call.id, { ...call, node, time });
    }
    for (const { time } of switches.filter((each) => scale.contains(each.time)))
      lane().marks.push({ x: scale.x(time), time, kind: "switch", text: "cold switch" });
  }
  // Prefer the plugin's own times if it recorded both ends of a call. It records no `read` call.
  for (const [node, { calls }] of plugins) {
    const deaths = processes.deaths.filter(({ id }) => id === node);
    // A plugin records no end for a call that it died in, unless the call runs again.
    const endedByDeath = (call: TimedCall): TimedCall => {
      const death = call.end === undefined && deaths[countUpTo(deaths, call.time)];
      return death ? { ...call, end: death.time, failed: true } : call;
    };
    for (const call of calls.map(endedByDeath).filter(within)) {
      const whole = call.end !== undefined && call.end > call.time;
      if (whole || !answered.has(call.id)) answered.set(call.id, { ...call, node });
    }
  }
  for (const call of [...answered.values()].sort((a, b) => a.time - b.time))
    lanes.addCall(lanes.of(call.node, call.node === "model" ? "model" : "plugin"), call);
}
