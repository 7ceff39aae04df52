// Loads and compiles the agents of one worker's sessions, each of them once. Node cannot unload code,
// so a worker whose agent has been edited is outdated, and new sessions go to another process.
import type { SessionState } from "../../store/session/state.ts";
import { builtInAgent, type CompiledAgent, compileAgent } from "../harness/agent/compile.ts";
import { agentLoop } from "../harness/agent/default-agent.ts";
import { mcpClientChart } from "../harness/mcp-client-calls.ts";

/** The config's `agent`. */
export interface AgentModule {
  load(): Promise<unknown>;
  /** Whether any file that `load` has run has changed since. */
  hasChanged(): boolean;
}

export class Agents {
  readonly #module: AgentModule | undefined;
  readonly #compiled = new Map<string, Promise<CompiledAgent>>();
  #exported: Promise<unknown> | undefined;
  #isOutdated = false;

  constructor(module: AgentModule | undefined) {
    this.#module = module;
  }

  /** Whether a new process might load something else than this one has. */
  isOutdated(): boolean {
    this.#isOutdated ||= !!this.#exported && !!this.#module?.hasChanged();
    return this.#isOutdated;
  }

  /** Returns the agent that runs this session. */
  of({ parent, client }: SessionState): Promise<CompiledAgent> {
    const path = parent ? parent.agent : client === undefined && this.#module && [];
    const key = path ? JSON.stringify(path) : client === undefined ? "loop" : "client";
    let compiled = this.#compiled.get(key);
    compiled ??= path
      ? this.#compile(path)
      : Promise.resolve(builtInAgent(client === undefined ? agentLoop : mcpClientChart));
    this.#compiled.set(key, compiled);
    return compiled;
  }

  async #compile(path: string[]): Promise<CompiledAgent> {
    try {
      this.#exported ??= this.#module?.load();
      return await compileAgent(await this.#exported, path);
    } catch (error) {
      // The cause may be mended outside the agent's files, as by installing a package.
      this.#isOutdated = true;
      throw error;
    }
  }
}
