// The schema of the config's `agents`, used by `schema.ts`.
import { z } from "zod";
import { agentNamePattern } from "../../protocol/names.ts";
import { modelName } from "./models.ts";
import { type ConfigContext, pathIn, toolPatterns } from "./values.ts";

const maxAgents = 100;

const agentName = z
  .string()
  .regex(agentNamePattern, "an agent's name is a letter, then up to 47 of [A-Za-z0-9_-]");

export function agentsIn(context: ConfigContext) {
  const agent = z.strictObject({
    /** Tells other agents when to hand over to this one, or to ask it. The default is none. */
    description: z.string().optional(),
    /** Its system text, which may hold `{{owner}}` and `{{metadata.KEY}}`. The default is the config's. */
    system: z.string().optional(),
    /** The name of one of `models`. The default is the config's `model`. */
    model: modelName.optional(),
    /** The only tools that it and its sub-agents may use. `*` is any characters. The default is all. */
    tools: toolPatterns.optional(),
    /** The agents that it can hand the conversation to, with `transfer_to_NAME`. The default is none. */
    handoffs: z.array(agentName).optional(),
    /** The agents that it can ask as a tool, with `ask_NAME`. The default is none. */
    subagents: z.array(agentName).optional(),
    /** The file of its statechart. The default is the built-in loop, or for the first agent, the config's `agent`. */
    chart: pathIn(context, "file").optional(),
  });
  return z
    .record(agentName, agent)
    .refine((agents) => Object.keys(agents).length <= maxAgents, `there are over ${maxAgents}`);
}

type Named = {
  agents?: z.output<ReturnType<typeof agentsIn>>;
  models: Record<string, unknown>;
  schedules?: Record<string, { profile?: { agent?: string } }>;
  webhooks?: Record<string, { agent?: string }>;
};

/** Adds an issue for each model or agent that the config names, and that the config does not have. */
export function checkAgentNames({ value, issues }: z.core.ParsePayload<Named>): void {
  const { agents = {}, models, schedules = {}, webhooks = {} } = value;
  const starters = [
    ...Object.entries(schedules).map(([name, { profile }]) => ["schedules", name, profile?.agent]),
    ...Object.entries(webhooks).map(([name, { agent }]) => ["webhooks", name, agent]),
  ] as [string, string, string?][];
  for (const [key, name, agent] of starters) {
    if (agent !== undefined && !Object.hasOwn(agents, agent))
      issues.push({
        code: "custom",
        input: agent,
        path: [key, name, "agent"],
        message: `"agents" has no "${agent}"`,
      });
  }
  for (const [name, agent] of Object.entries(agents)) {
    const refuse = (key: string, message: string): void =>
      void issues.push({ code: "custom", input: agent, path: ["agents", name, key], message });
    if (agent.model !== undefined && !Object.hasOwn(models, agent.model))
      refuse("model", `"models" has no "${agent.model}"`);
    if (agent.handoffs?.includes(name)) refuse("handoffs", "an agent cannot hand over to itself");
    for (const key of ["handoffs", "subagents"] as const) {
      const missing = agent[key]?.find((other) => !Object.hasOwn(agents, other));
      if (missing) refuse(key, `"agents" has no "${missing}"`);
    }
  }
}
