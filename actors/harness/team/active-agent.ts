// What the config's `agents` and a session's profile mean for its steps: the system text, the model, the
// limit on its tools, and the agents that it can hand over to or ask. The harness has one `ActiveAgent`.
import { isObject, type Json } from "../../../protocol/json.ts";
import type { ToolSpec } from "../../../store/session/entries.ts";
import type { Profile } from "../../../store/session/profile.ts";
import type { SessionState } from "../../../store/session/state.ts";
import { type NamedAgent, type NamedAgents, namedAgent } from "./named-agents.ts";
import { isWithin, type ToolLimit } from "./tool-limit.ts";

export class ActiveAgent {
  readonly #state: SessionState;
  readonly #agents: NamedAgents;
  readonly #usualSystem: string;
  readonly #fixedName: string | undefined;

  constructor(
    state: SessionState,
    { agents = {}, system }: { agents?: NamedAgents; system: string },
    fixedName?: string,
  ) {
    this.#fixedName = fixedName;
    this.#state = state;
    // The session of an MCP client has no agent.
    this.#agents = state.client === undefined ? agents : {};
    this.#usualSystem = system;
  }

  /** The agent that the session begins with, and that is active in any state with no `agent:` tag. */
  get first(): string | undefined {
    return this.#state.profile.agent ?? Object.keys(this.#agents)[0];
  }

  get name(): string | undefined {
    return this.#fixedName ?? this.#state.agent ?? this.first;
  }

  get system(): string {
    const { profile } = this.#state;
    const own = this.#sessionSystem ?? this.#settings.system;
    // The config's own `system` is older than placeholders, so it is filled in only for an agent.
    if (own === undefined && this.name === undefined) return this.#usualSystem;
    return withValues(own ?? this.#usualSystem, profile);
  }

  get model(): string | undefined {
    return this.#state.profile.model ?? this.#settings.model;
  }

  get toolLimit(): ToolLimit {
    const { tools, inheritedTools = [] } = this.#state.profile;
    return [tools, ...inheritedTools, this.#settings.tools].filter((each) => each !== undefined);
  }

  /** Returns the settings of another agent, for a call that it asked for while it was the active one. */
  as(name: string | undefined): ActiveAgent {
    if (name === undefined) return this;
    return new ActiveAgent(this.#state, { agents: this.#agents, system: this.#usualSystem }, name);
  }

  allows(tool: string): boolean {
    return isWithin(this.toolLimit, tool);
  }

  /** The tools by which the model hands over to other agents, or asks them. */
  get agentTools(): ToolSpec[] {
    const { handoffs = [], subagents = [] } = this.#others;
    const about = (name: string): string => this.#agents[name]?.description ?? "";
    const question = {
      type: "string",
      description: "All that the agent needs to know, since it sees nothing else.",
    };
    return [
      ...[...new Set(handoffs)].map((name) => ({
        name: `transfer_to_${name}`,
        description: `Hands this conversation over to the agent "${name}". ${about(name)}`.trim(),
        input: { type: "object", properties: {} },
      })),
      ...[...new Set(subagents)].map((name) => ({
        name: `ask_${name}`,
        description:
          `Gives the agent "${name}" a task, and returns its answer. ${about(name)}`.trim(),
        input: { type: "object", properties: { prompt: question }, required: ["prompt"] },
      })),
    ];
  }

  /** Returns where a call goes, if it is to one of `agentTools`. */
  destinationOf(tool: string): { handoff: string } | { subAgent: string } | undefined {
    const handoff = this.#others.handoffs?.find((name) => tool === `transfer_to_${name}`);
    const subAgent = this.#others.subagents?.find((name) => tool === `ask_${name}`);
    return handoff ? { handoff } : subAgent ? { subAgent } : undefined;
  }

  /** Returns the profile of a sub-agent. One that is not `named` acts as the agent that started it. */
  profileOfSubAgent(named: string | undefined): Profile {
    const { profile } = this.#state;
    if (named === undefined) return { ...profile, agent: this.name, system: this.#sessionSystem };
    const { tools } = this.#settings;
    const inheritedTools = tools
      ? [...(profile.inheritedTools ?? []), tools]
      : profile.inheritedTools;
    return { ...profile, agent: named, system: undefined, inheritedTools };
  }

  /** A sub-agent that a chart's own step started runs that step's chart, and so has no handoffs. */
  get runsOwnChart(): boolean {
    const { parent, profile } = this.#state;
    return !profile.loop && (!parent || parent.named !== undefined);
  }

  get #settings(): NamedAgent {
    const { name } = this;
    return name === undefined ? {} : namedAgent(this.#agents, name);
  }

  get #others(): Pick<NamedAgent, "handoffs" | "subagents"> {
    return this.runsOwnChart ? this.#settings : {};
  }

  /** The session's own system text replaces only that of the agent which it began with. */
  get #sessionSystem(): string | undefined {
    return this.name === this.first ? this.#state.profile.system : undefined;
  }
}

/** Fills in `{{owner}}` and `{{metadata.KEY}}`, in one pass, so that a value cannot bring a placeholder. */
function withValues(text: string, { owner, metadata }: Profile): string {
  return text.replace(/\{\{\s*(owner|metadata(?:\.[\w-]+)*)\s*\}\}/g, (_, path: string) => {
    const step = (at: unknown, key: string): unknown =>
      isObject(at) && Object.hasOwn(at, key) ? at[key] : undefined;
    const value = (path.split(".").reduce(step, { owner, metadata }) ?? "") as Json;
    return typeof value === "string" ? value : JSON.stringify(value);
  });
}
