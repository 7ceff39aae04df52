// Finds the sessions that the config's present agent would stop with `chart_changed`, for `logos sessions`.
// It runs each one's migration as a harness would, and records nothing.

import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { inSession } from "../../../actors/harness/agent/current-session.ts";
import {
  isDisposable,
  needsMigration,
  whyItWouldStop,
} from "../../../actors/harness/agent/migrate.ts";
import { Agents } from "../../../actors/worker/agents.ts";
import { messageOf } from "../../../protocol/errors.ts";
import type { SessionSummary } from "../../../store/index/summary.ts";
import { loadSession } from "../../../store/session/load.ts";
import type { Transcript } from "../../../store/stream/transcript.ts";
import { readConfig } from "../../config/file.ts";
import { loadModule } from "../../entry/load-module.ts";
import { printErr } from "../output.ts";
import { type CommonOptions, homeOf } from "../project.ts";
import { withStdoutAside } from "../user-code.ts";

export class ChartCheck {
  readonly #transcript: Transcript;
  readonly #options: CommonOptions;
  #agents: Agents | undefined;
  /** The kinds of session that need no migration. One of each is read, and stands for the others. */
  readonly #current = new Set<string>();
  readonly #warnings = new Set<string>();

  constructor(transcript: Transcript, options: CommonOptions) {
    this.#transcript = transcript;
    this.#options = options;
  }

  /** Returns why the session would stop, if it would. A config or an agent that is broken is a warning. */
  async check({ id, machine, state: status, parent }: SessionSummary): Promise<string | undefined> {
    const kind = `${machine ?? id} ${status} ${parent !== undefined}`;
    if (this.#current.has(kind) || !existsSync(this.#options.config)) return undefined;
    try {
      const state = await loadSession(this.#transcript, id);
      if (isDisposable(state)) return undefined;
      return await withStdoutAside(async () => {
        const agent = await this.#load().of(state);
        if (!needsMigration(agent, state)) this.#current.add(kind);
        return inSession(state, () => whyItWouldStop(agent, state));
      });
    } catch (error) {
      const warning = `warning: Sessions were not checked against the agent. ${messageOf(error)}`;
      if (!this.#warnings.has(warning)) printErr(warning);
      this.#warnings.add(warning);
      this.#current.add(kind);
      return undefined;
    }
  }

  #load(): Agents {
    if (this.#agents) return this.#agents;
    const load = (file: string): Promise<unknown> => loadModule(file, homeOf(this.#options).path);
    this.#agents = new Agents(readConfig(resolve(this.#options.config)), {
      load,
      hasChanged: () => false,
    });
    return this.#agents;
  }
}
