// The form in which an author's `migrate` sees all that a chart remembers, and gives it back. Whatever
// it leaves out of its result stays as it was stored.
import { isObject, type JsonObject, toJson } from "../../protocol/json.ts";
import type {
  PersistedActor,
  PersistedChart,
  PersistedRootChart,
  StateValue,
} from "../../store/chart/persisted-chart.ts";

// biome-ignore lint/suspicious/noExplicitAny: it was stored by code that this one cannot see.
type Stored = any;

/** A chart as an earlier version left it. */
export type StoredChart<Value = Stored> = {
  value: Value;
  context: Stored;
  /** For the id of each history state, the ids of the states that it remembers. */
  history: Record<string, string[]>;
  /** The chart's actors, by id. One that is a machine has a chart of its own. */
  actors: Record<string, StoredActor>;
  /** The position of each savepoint that has been set, by name. Only the outermost chart has any. */
  savepoints?: Record<string, number>;
};

/** `position` tells Logos which actor this is, even under another id. Leave it as it is. */
export type StoredActor = { src: string; position: number } & Partial<StoredChart>;

/** What `migrate` returns. To forget a history state or an actor, return the others without it. */
export type MigratedChart<Value = Stored, Context = Stored> = {
  value: Value;
  context: Context;
} & Partial<Pick<StoredChart, "history" | "actors" | "savepoints">>;

type AnyChart = PersistedChart & Pick<PersistedRootChart, "savepoints">;

export function storedFormOf({ snapshot, actors, savepoints }: AnyChart): StoredChart {
  const { value, context, historyValue } = structuredClone(snapshot);
  const history = Object.entries(historyValue).map(([id, states]) => [
    id,
    states.map((state) => state.id),
  ]);
  const inner = Object.entries(actors).map(([id, { src, chart }], position) => [
    id,
    { src, position, ...(chart && storedFormOf(chart)) },
  ]);
  return {
    value,
    context,
    history: Object.fromEntries(history),
    actors: Object.fromEntries(inner),
    ...(savepoints && { savepoints: { ...savepoints } }),
  };
}

/** Changes `chart` to what `migrate` returned. Throws if that has the wrong form. */
export function applyMigration(chart: AnyChart, migrated: unknown): void {
  const { value, context, history, actors, savepoints } = isObject(migrated)
    ? migrated
    : ({} as JsonObject);
  if (!isObject(context) || !(typeof value === "string" || isObject(value)))
    throw new Error('Its "migrate" must return { value, context }.');
  const json = toJson({ value, context }, "The migrated chart") as { value: StateValue };
  Object.assign(chart.snapshot, json);
  if (history !== undefined) chart.snapshot.historyValue = historyValueOf(history);
  if (actors !== undefined) chart.actors = actorsOf(actors, Object.values(chart.actors));
  if (savepoints !== undefined) chart.savepoints = savepointsOf(savepoints, chart);
}

function savepointsOf(savepoints: unknown, chart: AnyChart): Record<string, number> {
  const positions: unknown[] = Object.values(chart.savepoints ?? {});
  if (!isObject(savepoints) || !Object.values(savepoints).every((each) => positions.includes(each)))
    throw new Error(
      'Each of the "savepoints" that its "migrate" returns must have a position that it was given.',
    );
  return { ...savepoints } as Record<string, number>;
}

function historyValueOf(history: unknown): PersistedChart["snapshot"]["historyValue"] {
  const isIds = (ids: unknown): ids is string[] =>
    Array.isArray(ids) && ids.length > 0 && ids.every((id) => typeof id === "string");
  if (!isObject(history) || !Object.values(history).every(isIds))
    throw new Error('The "history" that its "migrate" returns must be { id: [ids of states] }.');
  const entries = Object.entries(history as StoredChart["history"]);
  return Object.fromEntries(entries.map(([key, ids]) => [key, ids.map((id) => ({ id }))]));
}

function actorsOf(
  actors: unknown,
  stored: (PersistedActor | undefined)[],
): PersistedChart["actors"] {
  const rule = 'Each of the "actors" that its "migrate" returns must be one that it was given.';
  if (!isObject(actors)) throw new Error(rule);
  const entries = Object.entries(actors).map(([id, given]) => {
    const { src, position } = (isObject(given) ? given : {}) as Partial<StoredActor>;
    const actor = typeof position === "number" ? stored[position] : undefined;
    if (!actor || typeof src !== "string") throw new Error(`${rule} Check "${id}".`);
    stored[position as number] = undefined;
    if (actor.chart) applyMigration(actor.chart, given);
    return [id, Object.assign(actor, { src })];
  });
  return Object.fromEntries(entries);
}
