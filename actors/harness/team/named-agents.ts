import { LogosError } from "../../../protocol/errors.ts";

/** An entry of the config's `agents`. runtime/config/agents.ts describes each key. */
export type NamedAgent = {
  description?: string;
  system?: string;
  model?: string;
  tools?: string[];
  handoffs?: string[];
  subagents?: string[];
  chart?: string;
};

export type NamedAgents = Record<string, NamedAgent>;

/** Throws if the agent has left the config, since a session must not go on without its limits. */
export function namedAgent(agents: NamedAgents, name: string): NamedAgent {
  if (Object.hasOwn(agents, name)) return agents[name] as NamedAgent;
  throw new LogosError(
    "bad_config",
    `The session's agent is "${name}", which the config's "agents" does not have.`,
  );
}

/** A state with this tag makes that agent the active one. */
export const agentTagPrefix = "agent:";

/** The event that a chart is sent when the model has called `transfer_to_NAME`. */
export function handoffEventType(agent: string): string {
  return `logos.handoff.${agent}`;
}

/** The config's `agent` and `agents`. */
export type AgentSettings = { agent?: string; agents?: NamedAgents };

export function chartFilesIn({ agent, agents = {} }: AgentSettings): string[] {
  return [agent, ...Object.values(agents).map(({ chart }) => chart)].filter(
    (file) => file !== undefined,
  );
}
