// Fits a persisted chart to a machine that has been edited since. States, timers and running actors
// are matched to the new machine's. Sessions and plugins call this when `isCompatible` is false.
import type { AnyStateNode } from "xstate";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { isObject, type JsonObject, toJson } from "../../protocol/json.ts";
import {
  isAfter,
  type PersistedActor,
  type PersistedChart,
  type PersistedRootChart,
  type StateValue,
} from "../../store/chart/persisted-chart.ts";
import {
  type CompiledChart,
  inputDigestOf,
  isInline,
  isMachine,
  logicOf,
  statesAt,
  statesIn,
} from "./compile.ts";
import { type MachineNode, Macrostep } from "./macrostep.ts";
import { initEvent, PureScope } from "./xstate-adapter.ts";

type Invoked = { id: string; src: string; input?: unknown };

export function isCompatible(
  { digest, version }: CompiledChart,
  chart: PersistedRootChart,
): boolean {
  return chart.digest === digest && chart.version === version;
}

/** `migrated.to` is what the author's `migrate` returned, if it ran. Throws `chart_changed` on failure. */
export function migrateSnapshot(
  compiled: CompiledChart,
  from: PersistedRootChart,
  migrated?: { to: unknown },
): Macrostep {
  const { version, digest } = compiled;
  const macrostep = new Macrostep(compiled, from);
  const { chart } = macrostep;
  try {
    if (migrated) applyMigration(chart, migrated.to);
    Object.assign(chart, { version, digest });
    migrateNode(macrostep, macrostep.root, migrated !== undefined);
    macrostep.deliverQueued();
    return macrostep;
  } catch (error) {
    throw new LogosError("chart_changed", `${messageOf(error)} ${advice(compiled, from)}`);
  }
}

function advice({ version }: CompiledChart, from: PersistedRootChart): string {
  const rename = `migrate: ({ value, context }) => ({ value: NEW_STATE, context })`;
  const next = Math.max(version, from.version + 1);
  return version > from.version
    ? `Put the chart back, or have version ${version} map ${JSON.stringify(from.snapshot.value)} with \`${rename}\`.`
    : `Put the chart back, or give it \`version: ${next}\` and \`${rename}\`.`;
}

function applyMigration(chart: PersistedChart, migrated: unknown): void {
  const { value, context } = isObject(migrated) ? migrated : { value: 0, context: 0 };
  if (!isObject(context) || !(typeof value === "string" || isObject(value)))
    throw new Error('Its "migrate" must return { value, context }.');
  Object.assign(chart.snapshot, toJson({ value, context }, "The migrated chart"));
}

/** Starting or dropping an actor can repeat or lose an effect, so only an author's `migrate` allows it. */
function migrateNode(macrostep: Macrostep, node: MachineNode, migrating: boolean): void {
  const { machine, chart } = node;
  const { snapshot } = chart;
  if (snapshot.status !== "active") return;
  const missing: string[] = [];
  statesAt(machine.root, snapshot.value, missing);
  const ids = new Set(statesIn(machine.root).map(({ id }) => id));
  for (const [history, states] of Object.entries(snapshot.historyValue)) {
    const lost = states.filter(({ id }) => !ids.has(id)).map(({ id }) => id);
    if (!ids.has(history) || (migrating && lost.length > 0)) delete snapshot.historyValue[history];
    else missing.push(...lost);
  }
  const which = node.parent ? `The machine "${node.id}", inside the chart,` : "The chart";
  if (missing.length > 0) throw new Error(`${which} no longer has the state "${missing[0]}".`);

  // A state that has gained regions or children enters their initial states.
  snapshot.value = machine.resolveState({ value: snapshot.value, context: {} }).value as StateValue;
  addFields(node);
  const active = statesAt(machine.root, snapshot.value);
  migrateTimers(macrostep, node, active);
  migrateActors(macrostep, node, active, migrating);
  macrostep.send(initEvent, node);
}

/** Adds the context fields that the new machine has gained, with their initial values. */
function addFields({ machine, chart, id }: MachineNode): void {
  const { context = {} } = machine.config;
  let first: JsonObject;
  try {
    const { self } = new PureScope(machine, id);
    const made = typeof context === "function" ? context({ self, input: {} }) : context;
    first = toJson(made, "The context") as JsonObject;
  } catch {
    // The context function needs its original input, so any new fields are left to `migrate`.
    return;
  }
  const added = Object.entries(first).filter(([key]) => !chart.fields.includes(key));
  chart.snapshot.context = { ...Object.fromEntries(added), ...chart.snapshot.context };
  chart.fields.push(...added.map(([key]) => key));
}

/** An `after` that was edited or renamed keeps the start time of the timer that it replaces. */
function migrateTimers(macrostep: Macrostep, node: MachineNode, active: AnyStateNode[]): void {
  const { machine, chart } = node;
  const wanted = new Map(
    active.flatMap(({ after }) => after.map((each) => [each.eventType, each])),
  );
  const stale = Object.entries(chart.timers).filter(([id]) => isAfter(id) && !wanted.has(id));
  for (const [id] of stale) delete chart.timers[id];
  for (const [type, { delay, source }] of wanted) {
    if (type in chart.timers) continue;
    const named = typeof delay === "string" ? machine.implementations.delays[delay] : delay;
    const args = { context: chart.snapshot.context, event: initEvent };
    macrostep.startTimer(
      node,
      type,
      { type },
      typeof named === "function" ? named(args as never, undefined) : named,
    );
    const sameState = stale.findIndex(([id]) => id.endsWith(`.${source.id}`));
    const sameDelay = stale.findIndex(([id]) => id.startsWith(`xstate.after.${delay}.`));
    const nth = sameState < 0 ? sameDelay : sameState;
    const [[, old] = []] = nth < 0 ? [] : stale.splice(nth, 1);
    const set = chart.timers[type];
    if (!old || set?.at === undefined) continue;
    const at = old.at === undefined ? undefined : old.since + set.at - set.since;
    Object.assign(set, { since: old.since, at });
  }
}

function migrateActors(
  macrostep: Macrostep,
  node: MachineNode,
  active: AnyStateNode[],
  migrating: boolean,
): void {
  const { machine, chart } = node;
  const invokes = active.flatMap(({ invoke, path }) =>
    invoke.map((each) => ({ ...(each as Invoked), path })),
  );
  const unpaired = Object.entries(chart.actors).filter(([, { invoked }]) => invoked);
  for (const [id] of unpaired) delete chart.actors[id];
  // XState derives a default id from the invoke's position, which an edit can change. Actors are
  // therefore paired with invokes by the strictest of these tests first.
  const matchers: ((invoke: Invoked, id: string, actor: PersistedActor) => boolean)[] = [
    (invoke, id, actor) => invoke.id === id && inputDigestOf(invoke) === actor.invoked,
    (invoke, _, actor) => inputDigestOf(invoke) === actor.invoked,
    (invoke, id) => invoke.id === id,
    () => true,
  ];
  for (const matches of matchers) {
    for (const invoke of invokes.filter(({ id }) => !(id in chart.actors))) {
      const { id, src } = invoke;
      const nth = unpaired.findIndex(
        ([was, old]) =>
          (old.src === src || (isInline(old.src) && isInline(src))) && matches(invoke, was, old),
      );
      const [[, actor] = []] = nth < 0 ? [] : unpaired.splice(nth, 1);
      if (actor) chart.actors[id] = Object.assign(actor, { src, invoked: inputDigestOf(invoke) });
    }
  }
  const unstarted = invokes.filter(({ id }) => !(id in chart.actors));
  for (const [id, actor] of Object.entries(chart.actors)) {
    const logic = logicOf(machine, actor.src);
    if (!actor.chart && actor.call === undefined) continue;
    try {
      if (!logic || isMachine(logic) !== !!actor.chart)
        throw new Error(actorGoneMessage(actor.src));
      const child = macrostep.childOf(node, id);
      if (child) migrateNode(macrostep, child, false);
    } catch (error) {
      if (!migrating) throw error;
      delete chart.actors[id];
      unstarted.push(...invokes.filter((each) => each.id === id));
    }
  }
  const [, running] = unpaired.find(([, { call, chart }]) => chart || call !== undefined) ?? [];
  if (running && !migrating) throw new Error(actorGoneMessage(running.src));
  for (const { id, src, input, path } of unstarted) {
    if (!migrating)
      throw new Error(
        `State "${path.join(".")}" now invokes "${src}", which it was entered without.`,
      );
    const args = { context: chart.snapshot.context, event: initEvent };
    macrostep.startActor(node, id, src, typeof input === "function" ? input(args) : input);
  }
}

function actorGoneMessage(src: string): string {
  return `The chart no longer has the actor "${src}" where it is running.`;
}
