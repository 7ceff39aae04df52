// Loads and compiles the agents of one worker's sessions, each of them once. Node cannot unload code,
// so a worker whose agent has been edited is outdated, and new sessions go to another process.
import { LogosError, messageOf } from "../../protocol/errors.ts";
import type { SessionState } from "../../store/session/state.ts";
import { builtInAgent, type CompiledAgent, compileAgent } from "../harness/agent/compile.ts";
import { agentLoop } from "../harness/agent/default-agent.ts";
import type { Agent } from "../harness/agent/definition.ts";
import { mcpClientChart } from "../harness/mcp-client-calls.ts";
import {
  type AgentSettings,
  chartFilesIn,
  type NamedAgents,
  namedAgent,
} from "../harness/team/named-agents.ts";
import { membersFrom, takesHandoffs, teamAgent } from "../harness/team/team-chart.ts";

export interface ChartLoader {
  load(file: string): Promise<unknown>;
  /** Whether any file that `load` has run has changed since. */
  hasChanged(): boolean;
}

export class Agents {
  readonly #file: string | undefined;
  readonly #named: NamedAgents;
  readonly #loader: ChartLoader | undefined;
  readonly #compiled = new Map<string, Promise<CompiledAgent>>();
  readonly #exported = new Map<string, Promise<unknown>>();
  #isOutdated = false;

  constructor({ agent, agents = {} }: AgentSettings, loader: ChartLoader | undefined) {
    this.#file = agent;
    this.#named = agents;
    this.#loader = loader;
  }

  /** Whether a new process might load something else than this one has. */
  isOutdated(): boolean {
    this.#isOutdated ||= this.#exported.size > 0 && !!this.#loader?.hasChanged();
    return this.#isOutdated;
  }

  /** Returns the agent that runs this session. */
  async of({ parent, client, profile }: SessionState): Promise<CompiledAgent> {
    if (client !== undefined) return this.#once("client", async () => builtInAgent(mcpClientChart));
    if (profile.loop) return this.#loop();
    if (!parent || parent.named) return this.named(profile.agent);
    const path = parent.agent;
    if (!path) return this.#loop();
    // A chart's own sub-agent is found in that chart's file, or in its team's if it has none.
    const name = profile.agent ?? this.#firstName;
    const files = [
      this.#chartOf(name),
      ...chartFilesIn({ agent: this.#file, agents: this.#named }),
    ];
    return this.#once(JSON.stringify([name, path]), async () => {
      for (const file of files.filter((each) => each !== undefined)) {
        const exported = (await this.#load(file)) as Agent | undefined;
        if (Object.hasOwn(exported?.agents ?? {}, path[0] ?? ""))
          return compileAgent(exported, path);
      }
      return compileAgent(files[0] && (await this.#load(files[0])), path);
    });
  }

  /** Returns the chart of a session that begins with this one of `agents`, by default the first. */
  named(name = this.#firstName): Promise<CompiledAgent> {
    const file = this.#file;
    if (name !== undefined) return this.#once(`team ${name}`, () => this.#compileTeam(name));
    return file
      ? this.#once("agent", async () => compileAgent(await this.#load(file), []))
      : this.#loop();
  }

  get #firstName(): string | undefined {
    return Object.keys(this.#named)[0];
  }

  /** The config's `agent` is the chart of the default agent, unless that has its own. */
  #chartOf(name: string | undefined): string | undefined {
    const own = name === undefined ? undefined : namedAgent(this.#named, name).chart;
    return own ?? (name === this.#firstName ? this.#file : undefined);
  }

  async #compileTeam(first: string): Promise<CompiledAgent> {
    const members = membersFrom(this.#named, first);
    const charts = new Map<string, Agent>();
    for (const name of members) {
      const file = this.#chartOf(name);
      if (file === undefined) continue;
      const exported = (await this.#load(file)) as Agent;
      const alone = await compileAgent(exported, [], `The chart of the agent "${name}"`);
      if (name === first && (members.length === 1 || takesHandoffs(exported))) return alone;
      charts.set(name, exported);
    }
    const what = `The team of the agent "${first}"`;
    try {
      return await compileAgent(teamAgent(this.#named, first, charts), [], what);
    } catch (error) {
      throw error instanceof LogosError
        ? error
        : new LogosError("bad_config", `${what} is not valid: ${messageOf(error)}`);
    }
  }

  #loop(): Promise<CompiledAgent> {
    return this.#once("loop", async () => builtInAgent(agentLoop));
  }

  #load(file: string): Promise<unknown> | undefined {
    const exported = this.#exported.get(file) ?? this.#loader?.load(file);
    if (exported) this.#exported.set(file, exported);
    return exported;
  }

  #once(key: string, compile: () => Promise<CompiledAgent>): Promise<CompiledAgent> {
    const compiled =
      this.#compiled.get(key) ??
      compile().catch((error) => {
        // The cause may be mended outside the agent's files, as by installing a package.
        this.#isOutdated ||= this.#exported.size > 0;
        throw error;
      });
    this.#compiled.set(key, compiled);
    return compiled;
  }
}
