// Turns a machine into an `Outline`: plain data from which `logos chart` and the visualizer draw it.

import type { AnyStateMachine, AnyStateNode, AnyTransitionDefinition } from "xstate";
import { isObject } from "../../protocol/json.ts";
import type { MachineOutline, Outline, OutlinedState } from "../../store/chart/outline.ts";
import type { TakenTransition } from "../../store/session/entries.ts";
import { isInline, isMachine, logicOf, statesIn } from "./compile.ts";
import { traitsOf } from "./traits.ts";
import { parseCompoundGuard } from "./xstate-adapter.ts";

type LabelledTransition = {
  definition: AnyTransitionDefinition;
  label: string;
  target?: readonly AnyStateNode[];
};

const descriptions = new WeakMap<AnyTransitionDefinition, TakenTransition>();
const timeUnits = { d: 86_400_000, h: 3_600_000, min: 60_000, s: 1000, ms: 1 };

export function outlineOf(root: AnyStateMachine): Outline {
  const machines = [root];
  const indexOf = (machine: AnyStateMachine): number =>
    machines.includes(machine) ? machines.indexOf(machine) : machines.push(machine) - 1;
  const outline: Outline = [];
  for (const machine of machines) outline.push(outlineOne(machine, indexOf));
  return outline;
}

function outlineOne(
  machine: AnyStateMachine,
  indexOf: (inner: AnyStateMachine) => number,
): MachineOutline {
  const nodes = statesIn(machine.root);
  const indexes = new Map(nodes.map((node, index) => [node, index]));
  const at = (node: AnyStateNode): number => indexes.get(node) ?? 0;
  const invoked = nodes.flatMap(({ invoke }) => invoke.map(({ src }) => src as string));
  const inner = [...invoked, ...Object.keys(machine.implementations.actors)].flatMap((src) => {
    const logic = logicOf(machine, src);
    return isMachine(logic) ? [[src, indexOf(logic)] as const] : [];
  });
  return {
    id: machine.id,
    states: nodes.map(
      (node): OutlinedState => ({
        key: node.key,
        kind: node.type,
        ...(node.parent && { parent: at(node.parent) }),
        ...(node.parent?.initial.target.includes(node) && { initial: true }),
        ...notesOn(node),
      }),
    ),
    transitions: nodes.flatMap((node) =>
      transitionsOf(node).flatMap(({ label, target = [] }) =>
        target.map((to) => ({ from: at(node), to: at(to), label })),
      ),
    ),
    machines: Object.fromEntries(inner),
  };
}

function notesOn(node: AnyStateNode): Pick<OutlinedState, "notes" | "patterns"> {
  const listed = (word: string, names: string[]): string[] =>
    names.length > 0 ? [`${word} ${[...new Set(names)].join(", ")}`] : [];
  const targetless = transitionsOf(node).flatMap(({ target, label }) =>
    target?.length ? [] : label,
  );
  const [timed, sent] = [true, false].map((wanted) =>
    targetless.filter((label) => /^(after|always)\b/.test(label) === wanted),
  ) as [string[], string[]];
  const patterns = patternsOf(node);
  const notes = [
    ...listed("tagged", node.tags),
    ...node.invoke.map((invoke) => `invoke ${describeInvoke(invoke)}`),
    ...patterns,
    ...listed("entry", actionNames(node.entry)),
    ...listed("exit", actionNames(node.exit)),
    ...listed("on", sent),
    ...timed,
  ];
  return patterns.length > 0 ? { notes, patterns } : { notes };
}

/** Describes the retries, maps, savepoints and typed sub-agents that a state's own parts use. */
function patternsOf({
  machine,
  invoke,
  entry,
  exit,
  transitions,
  always = [],
}: AnyStateNode): string[] {
  const taken = [...transitions.values(), always].flat().flatMap(({ actions }) => actions);
  const actions = [...entry, ...exit, ...taken].map((action) =>
    typeof action === "string" ? machine.implementations.actions[action] : action,
  );
  const actors = invoke.map(({ src }) => logicOf(machine, src as string));
  return [...new Set([...actions, ...actors].flatMap((each) => traitsOf(each).label ?? []))];
}

/** Names an invoked actor. A tool step also shows its tool's name. */
function describeInvoke({ id, src, input }: AnyStateNode["invoke"][number]): string {
  const name = isInline(src as string) ? id.replace(/^\d+\..*/s, "an actor") : (src as string);
  return isObject(input) && typeof input.name === "string" ? `${name} ${input.name}` : name;
}

function transitionsOf(node: AnyStateNode): LabelledTransition[] {
  const lists = [...node.transitions.values(), node.always ?? []] as AnyTransitionDefinition[][];
  return lists.flatMap((list) =>
    list.map((definition, nth) => {
      const { eventType, guard, target } = definition;
      const condition = guard ? `[${guardName(guard)}]` : nth > 0 ? "[else]" : "";
      const event = eventName(node, eventType) || "always";
      return { definition, label: `${event} ${condition}`.trim(), target };
    }),
  );
}

/** Describes a transition in the words of its machine's outline, for a `step` entry. */
export function describeTransition(definition: AnyTransitionDefinition): TakenTransition {
  const known = descriptions.get(definition);
  if (known) return known;
  const { source, target = [], eventType } = definition;
  const { label = eventType } =
    transitionsOf(source).find((each) => each.definition === definition) ?? {};
  const to = target.map(({ path }) => path.join("."));
  const description = { from: source.path.join("."), on: label, ...(to.length > 0 && { to }) };
  descriptions.set(definition, description);
  return description;
}

function eventName(node: AnyStateNode, type: string): string {
  const delay = node.after.find(({ eventType }) => eventType === type)?.delay;
  if (delay !== undefined) return `after ${typeof delay === "number" ? timeText(delay) : delay}`;
  const [, ending, kind, id] = /^xstate\.(done|error)\.(actor|state)\.(.*)/s.exec(type) ?? [];
  if (!ending) return type;
  const invoke = node.invoke.find((each) => each.id === id);
  if (kind === "state" || (invoke && node.invoke.length === 1)) return ending;
  return `${ending} ${invoke ? describeInvoke(invoke) : id}`;
}

export function timeText(ms: number): string {
  const [unit, size] = Object.entries(timeUnits).find(([, size]) => ms >= size && !(ms % size)) ?? [
    "ms",
    1,
  ];
  return `${ms / size} ${unit}`;
}

function guardName(guard: unknown): string {
  if (typeof guard === "string") return guard;
  const compound = parseCompoundGuard(guard as object);
  if (compound) {
    const names = compound.guards.map(guardName);
    return compound.operator === "not" ? `not ${names[0]}` : names.join(` ${compound.operator} `);
  }
  const { type, params, name } = guard as Record<string, unknown>;
  if (typeof type === "string") return typeof params === "string" ? `${type} ${params}` : type;
  return typeof name === "string" && name ? name : "guard";
}

/** Returns the names of the actions, leaving out inline ones and XState's own. */
function actionNames(actions: readonly unknown[]): string[] {
  return actions.flatMap((action) => {
    const name = isObject(action) ? action.type : action;
    return typeof name === "string" && !name.startsWith("xstate.") ? name : [];
  });
}
