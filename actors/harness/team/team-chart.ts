// Makes the chart that a session of the config's `agents` runs. Each agent that it can be handed to is a
// state, tagged `agent:NAME`, and each handoff is a transition. An agent's own chart becomes the inside
// of its state, so its events, timers and idle states work as they do on their own.
import { type AnyStateMachine, type AnyStateNode, createMachine } from "xstate";
import { isObject, type JsonObject } from "../../../protocol/json.ts";
import { statesIn } from "../../chart/compile.ts";
import { withTraits } from "../../chart/traits.ts";
import { assertValid } from "../../node/validate.ts";
import type { Untyped } from "../../plugin/tool-types.ts";
import { agentLoop } from "../agent/default-agent.ts";
import type { Agent } from "../agent/definition.ts";
import { agentTagPrefix, handoffEventType, type NamedAgents, namedAgent } from "./named-agents.ts";

/** The agents of a team that have charts of their own, by name. */
type Charts = Map<string, Agent>;

/** The key in a team's context that has the `version` of each of its charts, for `migrate`. */
const versionsKey = "logos.versions";

const loopState = {
  initial: "ready",
  states: {
    ready: { tags: "idle", on: { prompt: "working" } },
    working: { invoke: { id: "loop", src: "logos.loop", onDone: "ready" } },
  },
};

/** Returns `first`, and every agent that handoffs can lead to from it. */
export function membersFrom(agents: NamedAgents, first: string): string[] {
  const members = new Set([first]);
  for (const name of members)
    for (const next of namedAgent(agents, name).handoffs ?? []) members.add(next);
  return [...members];
}

/** Whether a chart has transitions for handoffs, and so is a team's whole chart already. */
export function takesHandoffs({ machine }: Agent): boolean {
  return statesIn(machine.root).some(({ ownEvents }) =>
    ownEvents.some((type) => `${type}`.startsWith(handoffEventType(""))),
  );
}

export function teamAgent(agents: NamedAgents, first: string, charts: Charts): Agent {
  const own = [...charts.values()];
  const members = membersFrom(agents, first);
  const states = Object.fromEntries(
    members.map((name) => [name, stateOf(name, agents, first, charts.get(name))]),
  );
  const versions = Object.fromEntries(
    [...charts].map(([name, { version = 1 }]) => [name, version]),
  );
  const implementations = (kind: "actors" | "actions" | "guards" | "delays"): Untyped =>
    merged(charts, kind, ({ machine }): Untyped => machine.implementations[kind]);
  assertDistinctIds(charts);
  const machine = createMachine(
    {
      id: "team",
      // The charts share one context, in which the first to name a key gives it its first value.
      context: (args: Untyped) =>
        Object.assign(
          {},
          ...own.toReversed().map(
            ({
              machine: {
                config: { context },
              },
            }) => (typeof context === "function" ? context(args) : context),
          ),
          own.length > 0 && { [versionsKey]: versions },
        ),
      output: charts.get(first)?.machine.config.output,
      initial: first,
      states: charts.has(first) ? { ...states, "logos:done": { type: "final" } } : states,
    } as Untyped,
    {
      actors: { ...implementations("actors"), "logos.loop": agentLoop },
      actions: implementations("actions"),
      guards: implementations("guards"),
      delays: implementations("delays"),
    },
  );
  const version = Object.values(versions).reduce((sum, each) => sum + each - 1, 1);
  const cleanupMs = Math.max(...own.map((each) => each.cleanupMs ?? 0), 0) || undefined;
  return {
    machine,
    agents: merged(charts, "agents", (each) => each.agents ?? {}),
    events: own.some(({ events }) => events) ? eventsOf(own) : undefined,
    cleanupMs,
    version,
    migrate: version > 1 ? (stored: Untyped) => migrated(stored, charts, versions) : undefined,
  };
}

function stateOf(name: string, agents: NamedAgents, first: string, own: Agent | undefined): object {
  const { handoffs = [], subagents = [] } = namedAgent(agents, name);
  const {
    context: _,
    output: __,
    types: ___,
    ...inside
  } = (own?.machine.config ?? loopState) as Untyped;
  // Each sub-agent gets an entry action that does nothing, so that a diagram shows its label.
  const labels = subagents.map((other) => withTraits(() => {}, { label: `sub-agent ${other}` }));
  return {
    ...inside,
    tags: [inside.tags ?? [], agentTagPrefix + name].flat(),
    entry: [inside.entry ?? [], labels].flat(),
    on: {
      ...Object.fromEntries(handoffs.map((other) => [handoffEventType(other), other])),
      ...inside.on,
    },
    // A chart that has finished gives the conversation back to the first agent, or is the first, and ends it.
    onDone: own && (name === first ? "logos:done" : first),
  };
}

/** Joins what each chart names. Throws if two give one name different meanings. */
function merged<T>(
  charts: Charts,
  what: string,
  namedBy: (agent: Agent) => Record<string, T>,
): Record<string, T> {
  const all = new Map<string, T>();
  for (const [name, chart] of charts) {
    for (const [key, value] of Object.entries(namedBy(chart))) {
      const isFree = (all.get(key) ?? value) === value;
      assertValid(
        isFree,
        `"${key}" is among the ${what} of "${name}" and of another agent of its team. Rename one`,
      );
      all.set(key, value);
    }
  }
  return Object.fromEntries(all);
}

function assertDistinctIds(charts: Charts): void {
  const idsIn = ({ root }: AnyStateMachine): [string, object][] =>
    statesIn(root).flatMap(({ config: { id } }: AnyStateNode) => (id ? [[id, {}]] : []));
  merged(charts, "ids of states", ({ machine }) => Object.fromEntries(idsIn(machine)));
}

/** A chart that declares no events takes any, so each of its own is declared here with no check. */
function eventsOf(charts: Agent[]): Record<string, object> {
  const undeclared = charts
    .filter(({ events }) => !events)
    .flatMap(({ machine }) =>
      statesIn(machine.root).flatMap(({ ownEvents }) => ownEvents.map(String)),
    )
    .filter((type) => !/^(xstate\.|logos\.|prompt$)|\*/.test(type));
  const unchecked = Object.fromEntries(undeclared.map((type) => [type, { type: "object" }]));
  return Object.assign(unchecked, ...charts.map(({ events }) => events));
}

/** Runs the `migrate` of each chart whose version has changed. Only the active one's state is its own. */
function migrated(stored: Untyped, charts: Charts, versions: Record<string, number>): Untyped {
  let current = stored;
  for (const [name, { migrate, machine }] of charts) {
    const from: number = stored.context[versionsKey]?.[name] ?? versions[name];
    if (!migrate || from === versions[name]) continue;
    const isActive = isObject(current.value) && name in current.value;
    const value = isActive ? current.value[name] : machine.config.initial;
    const to = migrate({ ...current, value }, from) as JsonObject;
    const context = { ...current.context, ...(to.context as JsonObject) };
    current = isActive ? { ...to, context, value: { [name]: to.value } } : { ...current, context };
  }
  return { ...current, context: { ...current.context, [versionsKey]: versions } };
}
