import type { Json, JsonObject } from "../../protocol/json.ts";
import type { Outcome } from "../../protocol/messages.ts";

export type StateValue = string | { [state: string]: StateValue };
export type ChartEvent = { type: string } & JsonObject;

/** One with no `at` is spent. `to` is an actor's id, if it is not for its own chart. */
export type PersistedTimer = { since: number; at?: number; event: ChartEvent; to?: string };

/**
 * A running actor has a `call` or a `chart`. One that has finished is kept until the state that
 * invoked it is left, or with its `outcome` for as long as the context refers to it.
 */
export type PersistedActor = {
  src: string;
  /** A digest of the input that its `invoke` declares, to tell it from others with the same `src`. */
  invoked?: string;
  outcome?: Outcome;
  call?: string;
  input?: Json;
  chart?: PersistedChart;
};

/** A statechart as it is recorded: all that XState would keep in memory. */
export type PersistedChart = {
  snapshot: {
    status: string;
    value: StateValue;
    context: JsonObject;
    historyValue: Record<string, { id: string }[]>;
    output?: Json;
  };
  actors: Record<string, PersistedActor>;
  timers: Record<string, PersistedTimer>;
  /** The keys of its first context, by which a later version's new ones are known. */
  fields: string[];
};

export type PersistedRootChart = PersistedChart & {
  /** Of the machine that last moved it. */
  digest: string;
  version: number;
  /** The types of the events from outside that its state has a transition for. */
  accepts: string[];
  /** During an agent's turn: how it was when it last rested. */
  home?: { value: StateValue } & Pick<PersistedChart, "actors" | "timers">;
  /** A first prompt, kept while the agent works its way to a state that takes it. */
  deferred?: ChartEvent;
};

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

/** Finds the promise actor that is running under this call id. */
export function actorOfCall(
  root: PersistedChart | null,
  call: string,
): (ActorPath & { actor: PersistedActor }) | undefined {
  return actorsIn(root).find(({ actor }) => actor.call === call);
}

export function nextTimer(root: PersistedChart | null): (ActorPath & { at: number }) | undefined {
  let next: (ActorPath & { at: number }) | undefined;
  for (const [{ timers }, path] of chartsIn(root)) {
    for (const [id, { at }] of Object.entries(timers)) {
      if (at !== undefined && (!next || at < next.at)) next = { path, id, at };
    }
  }
  return next;
}

/** Those of its `accepts` that are for `logos send`, and have no command of their own. */
export function sendableTo(chart: PersistedRootChart | null): string[] {
  return chart?.accepts.filter((type) => !/^(prompt|cancel|logos\..*)$/.test(type)) ?? [];
}

export function isAfter(timer: string): boolean {
  return timer.startsWith("xstate.after.");
}

/** An `after` is remembered until its state is left, or a changed chart would set it again. */
export function markTimerFired({ timers }: Pick<PersistedChart, "timers">, id: string): void {
  if (isAfter(id)) delete timers[id]?.at;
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
