// `logos check` with no file. It checks each of a config's plugins as `logos check FILE` would, and then
// searches the whole system, simulated, for a breach of the paper's conditions.

import { randomInt } from "node:crypto";
import { resolve } from "node:path";
import { readConfig } from "../config/file.ts";
import type { AgentCheckReport } from "../simulation/types.ts";
import { type CheckOptions, type CheckReport, runCheck } from "./check.ts";
import { checkSystemApart } from "./system-process.ts";

export interface ConfigCheckOptions extends CheckOptions {
  config: string;
  prompts?: string[];
  /** The file of the user's own invariant. */
  invariant?: string;
  save?: string;
  onPlugin(name: string): void;
  onChecked(report: CheckReport): void;
  onSystem(): void;
}

export interface ConfigCheckReport {
  ok: boolean;
  seed: number;
  plugins: Record<string, CheckReport>;
  system: AgentCheckReport;
}

export async function checkWholeConfig(given: ConfigCheckOptions): Promise<ConfigCheckReport> {
  const { config, prompts, invariant, save, onPlugin, onChecked, onSystem, ...options } = given;
  const { seed = randomInt(1_000_000), cases, from, signal, env = {}, approved = false } = options;
  const plugins: ConfigCheckReport["plugins"] = {};
  const settings = readConfig(resolve(config));
  for (const [name, plugin] of Object.entries(settings.plugins)) {
    if (!("path" in plugin)) continue;
    onPlugin(name);
    plugins[name] = await runCheck(plugin.path, { ...options, seed }, settings.approval);
    onChecked(plugins[name]);
  }
  onSystem();
  const system = await checkSystemApart(
    [
      { config, prompts, invariant, save, seed, cases, from },
      { checkEnv: env, mayApprove: approved },
    ],
    signal,
  );
  return { ok: system.ok && Object.values(plugins).every(({ ok }) => ok), seed, plugins, system };
}
