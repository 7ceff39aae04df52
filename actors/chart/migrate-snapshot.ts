// Fits a persisted chart to a machine that has been edited since. States, timers and running actors
// are matched to the new machine's. Sessions and plugins call this when `isCompatible` is false.
import type { AnyStateNode } from "xstate";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { type JsonObject, toJson } from "../../protocol/json.ts";
import {
  isAfter,
  type PersistedActor,
  type PersistedRootChart,
  type StateValue,
} from "../../store/chart/persisted-chart.ts";
import { isMachineNode, type MachineNode } from "./actor-tree.ts";
import {
  type CompiledChart,
  inputDigestOf,
  isInline,
  isMachine,
  logicOf,
  statesAt,
  statesIn,
} from "./compile.ts";
import { Macrostep } from "./macrostep.ts";
import { applyMigration } from "./stored-chart.ts";
import { initEvent, PureScope } from "./xstate-adapter.ts";

/** Something that the chart remembers has no place. `key` is where `migrate` is shown it. */
class Misfit extends Error {
  readonly key: "value" | "history" | "actors" | "savepoints";

  constructor(key: Misfit["key"], { parent }: MachineNode, message: string) {
    super(message);
    this.key = parent ? "actors" : key;
  }
}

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
    assertSavepointsFit(macrostep, compiled);
    // No machine moves until all of them fit, since each may send events to the others.
    const nodes = migrateNode(macrostep, macrostep.root, migrated !== undefined);
    macrostep.deliverQueued();
    for (const node of nodes) macrostep.send(initEvent, node);
    return macrostep;
  } catch (error) {
    const advice = adviceFor(error instanceof Misfit ? error.key : "value", compiled, from);
    throw new LogosError("chart_changed", `${messageOf(error)} Put the chart back, or ${advice}.`);
  }
}

function adviceFor(
  key: Misfit["key"],
  { version }: CompiledChart,
  from: PersistedRootChart,
): string {
  const example = {
    value: "({ value, context }) => ({ value: NEW_STATE, context })",
    history: "(stored) => ({ ...stored, history: NEW_HISTORY })",
    actors: "(stored) => ({ ...stored, actors: NEW_ACTORS })",
    savepoints: "(stored) => ({ ...stored, savepoints: NEW_SAVEPOINTS })",
  }[key];
  const what = key === "value" ? JSON.stringify(from.snapshot.value) : `its "${key}"`;
  return version > from.version
    ? `have version ${version} map ${what} with \`migrate: ${example}\``
    : `give it \`version: ${from.version + 1}\` and \`migrate: ${example}\``;
}

/** Fits a machine and those inside it, and returns them, innermost first. */
function migrateNode(macrostep: Macrostep, node: MachineNode, migrating: boolean): MachineNode[] {
  const { machine, chart } = node;
  const { snapshot } = chart;
  if (snapshot.status !== "active") return [];
  const missing: string[] = [];
  statesAt(machine.root, snapshot.value, missing);
  if (missing.length > 0)
    throw new Misfit("value", node, `${nameOf(node)} no longer has the state "${missing[0]}".`);
  assertHistoryFits(node);

  // A state that has gained regions or children enters their initial states.
  snapshot.value = machine.resolveState({ value: snapshot.value, context: {} }).value as StateValue;
  delete snapshot.order;
  addFields(node);
  const active = statesAt(machine.root, snapshot.value);
  migrateTimers(macrostep, node, active);
  return [...migrateActors(macrostep, node, active, migrating), node];
}

function nameOf({ parent, id }: MachineNode): string {
  return parent ? `The machine "${id}", inside the chart,` : "The chart";
}

/** A history state that had forgotten its state would enter the first one, and do its work again. */
function assertHistoryFits(node: MachineNode): void {
  const states = statesIn(node.machine.root);
  for (const [id, remembered] of Object.entries(node.chart.snapshot.historyValue)) {
    const parent = states.find((state) => state.id === id && state.type === "history")?.parent;
    if (!parent)
      throw new Misfit("history", node, `${nameOf(node)} no longer has the history state "${id}".`);
    const inside = statesIn(parent).filter((state) => state !== parent && state.type !== "history");
    const lost = remembered.find((state) => !inside.some((each) => each.id === state.id));
    if (!lost) continue;
    const what = `the state "${lost.id}", which "${id}" remembers`;
    throw new Misfit("history", node, `${nameOf(node)} no longer has ${what}.`);
  }
}

/** A savepoint that has been renamed would not be found when the chart came to undo its work. */
function assertSavepointsFit({ chart, root }: Macrostep, { savepoints }: CompiledChart): void {
  const stored = Object.keys(chart.savepoints ?? {});
  const lost = stored.find((name) => !savepoints.includes(name));
  const unset = savepoints.find((name) => !stored.includes(name));
  if (!lost || !unset) return;
  const message = `The chart has set the savepoint "${lost}", but its undo now goes back to "${unset}".`;
  throw new Misfit("savepoints", root, message);
}

/** Adds the context fields that the new machine has gained, with their initial values. */
function addFields({ machine, chart }: MachineNode): void {
  const { context = {} } = machine.config;
  let first: JsonObject;
  try {
    const { self } = new PureScope(machine);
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
    const ms = typeof named === "function" ? named(args as never, undefined) : named;
    macrostep.startTimer(node, type, ms);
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

/** Starting or dropping an actor can repeat or lose an effect, so only an author's `migrate` allows it. */
function migrateActors(
  macrostep: Macrostep,
  node: MachineNode,
  active: AnyStateNode[],
  migrating: boolean,
): MachineNode[] {
  const { machine, chart } = node;
  const invokes = active.flatMap(({ invoke, path }) =>
    invoke.map((each) => ({ ...(each as Invoked), path })),
  );
  const unpaired = pairActors(node, invokes);
  const unstarted = invokes.filter(({ id }) => !(id in chart.actors));
  const isRunning = ({ call, chart }: PersistedActor): boolean => !!chart || call !== undefined;
  const isOfOtherKind = (actor: PersistedActor): boolean => {
    const logic = logicOf(machine, actor.src);
    return !logic || isMachine(logic) !== !!actor.chart;
  };
  const gone = [
    ...Object.values(chart.actors).filter(isOfOtherKind),
    ...(migrating ? [] : unpaired),
  ];
  const running = gone.find(isRunning);
  if (running) {
    const message = `${nameOf(node)} no longer has the actor "${running.src}" where it is running.`;
    throw new Misfit("actors", node, message);
  }
  const [[dropped], [added]] = [unpaired, unstarted];
  // An actor that has only been renamed looks like one that is dropped and another that is new.
  if (added && (dropped || !migrating)) {
    const how = dropped
      ? `in place of "${dropped.src}", and might repeat its work`
      : "which it was entered without";
    const message = `State "${added.path.join(".")}" now invokes "${added.src}", ${how}.`;
    throw new Misfit(dropped ? "actors" : "value", node, message);
  }
  const inner = macrostep.tree
    .childrenOf(node)
    .filter(isMachineNode)
    .flatMap((child) => migrateNode(macrostep, child, migrating));
  for (const { id, src, input } of unstarted) {
    const args = { context: chart.snapshot.context, event: initEvent };
    macrostep.startActor(node, id, src, typeof input === "function" ? input(args) : input);
  }
  return inner;
}

/** Stores each invoked actor under the id of its invoke, and returns those that have none. */
function pairActors({ chart }: MachineNode, invokes: Invoked[]): PersistedActor[] {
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
  return unpaired.map(([, actor]) => actor);
}
