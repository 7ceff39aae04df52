// The stored form of a running statechart, and queries on it. `Macrostep` computes each next value.
import { originOf } from "../../protocol/call-id.ts";
import type { Failure } from "../../protocol/errors.ts";
import type { Json, JsonObject } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";

export type StateValue = string | { [state: string]: StateValue };
export type ChartEvent = { type: string } & JsonObject;

export type PersistedTimer = {
  since: number;
  /** When the timer is due. It is absent once the timer has fired. */
  at?: number;
  /** The timer's place among those that are due at the same time, if it is not the first. */
  order?: number;
  event: ChartEvent;
  /** The id of the actor to send `event` to, if that is not the timer's own chart. */
  to?: string;
  /** The ids that lead from the root to that actor. Format 1 has only `to`. */
  path?: string[];
  /** That actor was stopped, so a later one with its id must not get the event. */
  gone?: true;
  /** The id that the chart gave the timer, if an earlier timer is stored under that id. */
  id?: string;
  /** Another timer has taken this one's id, so `cancel` no longer finds it. */
  anonymous?: true;
};

/**
 * A running actor has a `call`, or a `chart` if it is a machine. A finished actor is kept until the
 * state that invoked it is left, or with its `outcome` for as long as the context refers to it.
 */
export type PersistedActor = {
  src: string;
  /** A digest of the input that the actor's `invoke` declares, to tell it from others with its `src`. */
  invoked?: string;
  outcome?: Outcome;
  call?: string;
  input?: Json;
  chart?: PersistedChart;
  /** For a retry or a map, the position of each call that it has made. */
  callsAt?: number[];
};

/** A statechart as it is recorded: all that XState would keep in memory. */
export type PersistedChart = {
  snapshot: {
    status: string;
    value: StateValue;
    context: JsonObject;
    historyValue: Record<string, { id: string }[]>;
    /**
     * If the machine has parallel states, the numbers of the active states in the order in which they
     * were entered. XState takes the regions' eventless transitions in that order.
     */
    order?: number[];
    output?: Json;
  };
  actors: Record<string, PersistedActor>;
  timers: Record<string, PersistedTimer>;
  /** The keys of the initial context. A migration compares them to find the fields that are new. */
  fields: string[];
};

export type PersistedRootChart = PersistedChart & {
  /** The digest of the machine that last changed the chart. `version` is that machine's too. */
  digest: string;
  version: number;
  /** The types of outside event that the present state has a transition for. */
  accepts: string[];
  /** During an agent's turn, the last idle state. The chart returns to it if the turn is aborted. */
  home?: { value: StateValue } & Pick<PersistedChart, "actors" | "timers">;
  /** A new session's first event, kept until the chart reaches a state that accepts it. */
  deferred?: ChartEvent;
  /** The position that the session had when the chart last set each savepoint. */
  savepoints?: Record<string, number>;
  cleanup?: Cleanup;
};

/** What became of a step that was running when its turn was aborted. An `omitted` output is null. */
export type AbortedStep = { id: string; call?: string } & (
  | { output: Json; omitted?: true }
  | { error: Failure }
);

/**
 * An abort that the chart handles. While sub-agents are being stopped, it has the `steps` and the chart
 * takes no event. Once the chart has been sent those, it has the deadline, `until`.
 */
export type Cleanup = {
  reason: "cancel" | "failure";
  error: Failure;
  steps?: AbortedStep[];
  until?: number;
};

/** The version of the built-in charts. A user's agent starts at 1, so the two are never confused. */
export const builtInVersion = 0;

/** The event that a chart takes to handle a cancel or a failure. */
export const abortEventType = "logos.abort";

/** The event of the `step` entry that migrates a chart. */
export const migrationEventType = "logos.refit";

/** Where an actor or a timer is: the ids of the machines above it, and its own. */
export type ActorPath = { path: string[]; id: string };

export function chartsIn(root: PersistedChart | null): [PersistedChart, path: string[]][] {
  const found: [PersistedChart, string[]][] = [];
  const visit = (chart: PersistedChart, path: string[]): void => {
    found.push([chart, path]);
    for (const id in chart.actors) {
      const inner = chart.actors[id]?.chart;
      if (inner) visit(inner, [...path, id]);
    }
  };
  if (root) visit(root, []);
  return found;
}

export function actorsIn(root: PersistedChart | null): (ActorPath & { actor: PersistedActor })[] {
  const found: (ActorPath & { actor: PersistedActor })[] = [];
  for (const [{ actors }, path] of chartsIn(root))
    for (const [id, actor] of Object.entries(actors)) found.push({ path, id, actor });
  return found;
}

/** Whether the actor is a running step. A retry or a map is one even between two of its calls. */
export function isRunningStep({ call, callsAt, chart }: PersistedActor): boolean {
  return call !== undefined || (callsAt !== undefined && chart?.snapshot.status === "active");
}

/** Lists the positions of the calls of every running step, with those that a retry or a map has ended. */
export function positionsOfRunningSteps(root: PersistedChart | null): number[] {
  return actorsIn(root)
    .filter(({ actor }) => isRunningStep(actor))
    .flatMap(({ actor: { call, callsAt } }) => callsAt ?? (call ? originOf(call).seq : []));
}

/** Finds the promise actor that is running under this call id. */
export function actorOfCall(
  root: PersistedChart | null,
  call: string,
): (ActorPath & { actor: PersistedActor }) | undefined {
  return actorsIn(root).find(({ actor }) => actor.call === call);
}

export type PendingTimer = ActorPath & { at: number; order: number; event: ChartEvent };

/** Lists the timers that have yet to fire, earliest first. */
export function timersIn(root: PersistedChart | null): PendingTimer[] {
  const found: PendingTimer[] = [];
  for (const [{ timers }, path] of chartsIn(root)) {
    for (const [id, { at, order = 0, event }] of Object.entries(timers))
      if (at !== undefined) found.push({ path, id, at, order, event });
  }
  return found.sort((a, b) => a.at - b.at || a.order - b.order);
}

export function nextTimer(root: PersistedChart | null): PendingTimer | undefined {
  return timersIn(root)[0];
}

/** When the chart is next to move by itself: at a timer, or at the deadline of its cleanup. */
export function dueTimeOf(chart: PersistedRootChart | null): number | undefined {
  if (chart?.cleanup?.steps) return undefined;
  const at = Math.min(nextTimer(chart)?.at ?? Infinity, chart?.cleanup?.until ?? Infinity);
  return at === Infinity ? undefined : at;
}

/** Returns the chart's `accepts`, less the events that are internal or have commands of their own. */
export function sendableTo(chart: PersistedRootChart | null): string[] {
  return chart?.accepts.filter((type) => !/^(prompt|cancel|logos\..*)$/.test(type)) ?? [];
}

export function isAfter(timer: string): boolean {
  return timer.startsWith("xstate.after.");
}

/** An `after` timer is kept until its state is left, since a migration would otherwise set it again. */
export function markTimerFired({ timers }: Pick<PersistedChart, "timers">, id: string): void {
  if (isAfter(id) && !timers[id]?.anonymous) delete timers[id]?.at;
  else delete timers[id];
}

/** The innermost states, each as the keys that lead to it. */
function leavesOf(value: StateValue): string[][] {
  if (typeof value === "string") return [[value]];
  const regions = Object.entries(value);
  if (regions.length === 0) return [[]];
  return regions.flatMap(([key, inner]) => leavesOf(inner).map((rest) => [key, ...rest]));
}

export function describeState(value: StateValue): string {
  return leavesOf(value)
    .map((keys) => keys.join("."))
    .join(" + ");
}

/** Identifies the machine that a chart was written by, or that is to run it. */
export function shapeOfChart({ version, digest }: { version: number; digest: string }): string {
  return `${version}:${digest}`;
}
