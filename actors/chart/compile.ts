// Checks that a statechart uses only what can be persisted, and computes its digest. Agents and
// plugins compile their machines here as they load.

import { createHash } from "node:crypto";
import type { AnyActorLogic, AnyStateMachine, AnyStateNode } from "xstate";
import { isObject, type Json } from "../../protocol/json.ts";
import type { ActorPath, PersistedChart, StateValue } from "../../store/chart/persisted-chart.ts";
import { traitsOf } from "./traits.ts";
import { isPromiseLogic, limitMicrosteps, parseInlineSrc } from "./xstate-adapter.ts";

/** A statechart that has been checked, and can be run durably. */
export interface CompiledChart {
  machine: AnyStateMachine;
  /** A hash of the machine's shape. It changes if a recorded state could come to mean something else. */
  digest: string;
  version: number;
  migrate?(stored: never, from: number): unknown;
  /** The events that may come from outside, beside prompts. If this is absent, any may. */
  outsideEvents?: string[];
  /** Set if the chart runs as a sub-agent. It then has a parent, and the input that the parent gave. */
  subAgent?: { input?: Json };
  /** The promise actors of the machine, and of the machines inside it. */
  promises: Set<AnyActorLogic>;
  /** The savepoints that its undo steps go back to. */
  savepoints: string[];
}

/** A macrostep with more transitions than this is taken to be an endless loop. */
export const maxMicrosteps = 10_000;

export function isMachine(logic: unknown): logic is AnyStateMachine {
  return isObject(logic) && isObject(logic.root) && typeof logic.transition === "function";
}

/** Throws if the machine uses what cannot be recorded. The caller adds which file is at fault. */
export function compileChart(given: {
  machine?: unknown;
  version?: number;
  migrate?: CompiledChart["migrate"];
  outsideEvents?: string[];
}): CompiledChart {
  const { machine, version = 1, migrate, outsideEvents } = given;
  if (!isMachine(machine)) throw new Error('"machine" must be made by createMachine()');
  const machines = new Set([machine]);
  const promises = new Set<AnyActorLogic>();
  const hash = createHash("sha256");
  for (const each of machines) {
    // Without a limit, an eventless loop would spin until the supervisor killed the process as hung.
    limitMicrosteps(each, maxMicrosteps);
    const invokes = statesIn(each.root).flatMap((state) => checkedInvokes(each, state));
    for (const src of [...invokes, ...Object.keys(each.implementations.actors)]) {
      const logic = logicOf(each, src);
      if (isMachine(logic)) machines.add(logic);
      else if (logic && isPromiseLogic(logic)) promises.add(logic);
      else throw new Error(`the actor "${src}" ${logic ? notRecordable : "is not in setup()"}`);
    }
    hash.update(JSON.stringify(shapeOf(each)));
  }
  if (outsideEvents) hash.update(JSON.stringify(outsideEvents));
  const savepoints = [...promises].flatMap((logic) => traitsOf(logic).savepoint ?? []);
  for (const name of savepoints) hash.update(JSON.stringify(name));
  const digest = hash.digest("hex").slice(0, 16);
  return { machine, digest, version, migrate, outsideEvents, promises, savepoints };
}

const notRecordable =
  "lives in its process's memory, so it cannot be recorded. Use fromPromise() or a machine, " +
  "and send events in from outside";

/** Whether an actor is written inside its `invoke`, and not named in `setup`. */
export function isInline(src: string): boolean {
  return parseInlineSrc(src) !== undefined;
}

export function logicOf(machine: AnyStateMachine, src: string): AnyActorLogic | undefined {
  const inline = parseInlineSrc(src);
  const { actors } = machine.implementations;
  if (!inline) return Object.hasOwn(actors, src) ? (actors[src] as AnyActorLogic) : undefined;
  const state = statesIn(machine.root).find(({ id }) => id === inline.stateId);
  const logic = [state?.config.invoke ?? []].flat()[inline.index]?.src;
  return typeof logic === "object" ? (logic as AnyActorLogic) : undefined;
}

export function logicAt(
  machine: AnyStateMachine,
  chart: PersistedChart | null | undefined,
  { path: [first, ...path], id }: ActorPath,
): AnyActorLogic | undefined {
  const actor = chart?.actors[first ?? id];
  const logic = actor && logicOf(machine, actor.src);
  if (first === undefined) return logic;
  return isMachine(logic) ? logicAt(logic, actor?.chart, { path, id }) : undefined;
}

export function statesIn(state: AnyStateNode): AnyStateNode[] {
  return [state, ...Object.values(state.states).flatMap(statesIn)];
}

/** Returns the states that `value` names, from the root down. Adds unknown states to `missing`. */
export function statesAt(
  state: AnyStateNode,
  value: StateValue,
  missing: string[] = [],
): AnyStateNode[] {
  const states = [state];
  const enter = (key: string, inner: StateValue): void => {
    const child = Object.hasOwn(state.states, key) ? state.states[key] : undefined;
    if (child) states.push(...statesAt(child, inner, missing));
    else missing.push([...state.path, key].join("."));
  };
  if (typeof value === "string") enter(value, {});
  else for (const key of Object.keys(value)) enter(key, value[key] as StateValue);
  return states;
}

/** Whether a transition for `descriptor`, which may end in a wildcard, is one for this type of event. */
export function matchesDescriptor(type: string, descriptor: string): boolean {
  if (descriptor === type || descriptor === "*") return true;
  return descriptor.endsWith(".*") && `${type}.`.startsWith(descriptor.slice(0, -1));
}

const inputDigests = new WeakMap<object, string>();

/** Hashes the `input` of an `invoke`. A function is hashed by its source text. */
export function inputDigestOf(invoke: { input?: unknown }): string {
  const known = inputDigests.get(invoke);
  if (known) return known;
  const json = JSON.stringify([invoke.input], (_, each) =>
    typeof each === "function" ? `${each}` : each,
  );
  const digest = createHash("sha256").update(json).digest("hex").slice(0, 8);
  inputDigests.set(invoke, digest);
  return digest;
}

function checkedInvokes(machine: AnyStateMachine, state: AnyStateNode): string[] {
  const where = `state "${state.path.join(".") || machine.id}"`;
  for (const { delay } of state.after) {
    // XState would treat an unknown delay as zero, and take the transition at once.
    if (typeof delay === "string" && !(delay in machine.implementations.delays))
      throw new Error(`the delay "${delay}" of ${where} is not in setup()`);
  }
  return state.invoke.map(({ src, onSnapshot }) => {
    if (onSnapshot) throw new Error(`${where} has "onSnapshot". Use sendParent() instead`);
    return src as string;
  });
}

function shapeOf({ root, config, implementations }: AnyStateMachine): unknown[] {
  const { context } = config;
  return [
    typeof context === "function" ? String(context) : Object.keys(context ?? {}),
    Object.keys(implementations.actors),
    statesIn(root).map(({ id, path, type, tags, invoke, always, ownEvents, transitions }) => [
      [id, path, type, tags, always?.length, ownEvents, [...transitions.keys()]],
      invoke.map((each) => [each.id, each.src, inputDigestOf(each)]),
    ]),
  ];
}
