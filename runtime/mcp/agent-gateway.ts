// Gives `logos mcp --agent` the same agent tools that `logos serve` has, in place of the raw tools.
import type { Server } from "@modelcontextprotocol/server";
import { LogosError, messageOf } from "../../protocol/errors.ts";
import { agentNamePattern } from "../../protocol/names.ts";
import type { Logos } from "../api/types.ts";
import { checkServerConfig } from "../config/schema.ts";
import type { Principal } from "../http/auth/authenticator.ts";
import { Allowance } from "../server/limits.ts";
import { agentServer, type OfferedAgent } from "../server/mcp/agent-tools.ts";

interface AgentGatewayOptions {
  version: string;
  names: string[];
  log(line: string): void;
}

export class AgentGateway {
  readonly #logos: Logos;
  readonly #options: AgentGatewayOptions;
  readonly #agents: OfferedAgent[];
  /** The command's flags choose the agents, and it has no limits, so the config's `server` has no say. */
  readonly #config = checkServerConfig({}, { folder: "" }, () => "");
  readonly #running = new Set<Promise<unknown>>();

  constructor(logos: Logos, options: AgentGatewayOptions) {
    this.#logos = logos;
    this.#options = options;
    this.#agents = agentsNamed(logos, [...new Set(options.names)]);
  }

  server(principal: Principal): Server {
    const [logos, config, { version, log }] = [this.#logos, this.#config, this.#options];
    const context = {
      logos,
      config,
      principal,
      allowance: new Allowance(logos, undefined, config.limits),
      traceparent: undefined,
      noteSession() {},
      noteError: (error: unknown) => log(`· ${messageOf(error)}`),
    };
    const track = (call: Promise<unknown>): void => {
      this.#running.add(call);
      void call.then(() => this.#running.delete(call));
    };
    return agentServer({ context, agents: this.#agents, version, track });
  }

  /** Resolves once no call is running. */
  async settled(): Promise<void> {
    while (this.#running.size > 0) await Promise.all(this.#running);
  }
}

/** A config with no `agents` has one agent, which takes whatever name it is given. */
function agentsNamed(logos: Logos, names: string[]): OfferedAgent[] {
  const known = logos.agents();
  return names.map((name) => {
    const found = known.find((agent) => agent.name === name);
    if (found) return { ...found, agent: name };
    if (known.length === 0 && names.length === 1 && agentNamePattern.test(name)) return { name };
    const advice =
      known.length > 0
        ? `The config's "agents" has ${known.map((agent) => agent.name).join(", ")}.`
        : 'The config has no "agents", so give --agent once, with a word to name its one agent by.';
    throw new LogosError("bad_usage", `There is no agent ${JSON.stringify(name)}. ${advice}`);
  });
}
