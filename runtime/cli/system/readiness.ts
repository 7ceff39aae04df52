// Finds what would make every turn fail, so that `logos up` does not report such a system as
// healthy.

import { fork } from "node:child_process";
import { chartFilesIn } from "../../../actors/harness/team/named-agents.ts";
import { systemNodes } from "../../../protocol/names.ts";
import { otherOwnerOf } from "../../../store/home/owner.ts";
import type { Client } from "../../client/client.ts";
import type { Settings } from "../../config/schema.ts";
import { withoutSecrets } from "../../config/variables.ts";
import { programFile } from "../../programs.ts";
import { startTimeoutMs } from "../../specs/child.ts";
import { certificatesIn, environmentOf } from "../../specs/environment.ts";
import { printErr } from "../output.ts";

/** Warns about a broken agent, and returns each thing that keeps turns from running. */
export async function checkReadiness(client: Client, settings?: Settings): Promise<string[]> {
  const [rows, problem] = await Promise.all([
    client.processes(),
    settings && checkAgent(settings, client.home.path),
  ]);
  if (problem) printErr(`warning: ${withoutSecrets(problem)}`);
  const modelFailed = rows.some(({ id, failure }) => id === systemNodes.model && failure);
  return [
    ...(modelFailed ? ["the model has failed"] : []),
    ...(problem
      ? [`the agent, ${chartFilesIn(settings ?? {}).join(" or ")}, cannot be loaded`]
      : []),
  ];
}

/** Loads the agent in a process of its own, and resolves to why it cannot be loaded. */
export function checkAgent(
  settings: Settings,
  home: string,
  timeoutMs = startTimeoutMs,
): Promise<string | undefined> | undefined {
  const { folder, agents = {} } = settings;
  const agent = chartFilesIn(settings).join(" or ");
  // Loading fills the home's cache, which root must not do in another user's home.
  if (!agent || otherOwnerOf(home) !== undefined) return undefined;
  // The system texts are left out, since they could be too long for a command line.
  const charts = Object.entries(agents).map(([name, { chart, handoffs }]) => [
    name,
    { chart, handoffs },
  ]);
  const json = JSON.stringify({ agent: settings.agent, agents: Object.fromEntries(charts) });
  const child = fork(programFile("agent-check"), [json, home], {
    cwd: folder,
    env: environmentOf({ ...settings, home, env: process.env }, certificatesIn(process.env)),
    execArgv: [],
    stdio: ["ignore", "ignore", "ignore", "ipc"],
    timeout: timeoutMs,
    killSignal: "SIGKILL",
  });
  return new Promise((resolve) => {
    child.on("message", ({ problem }: { problem?: string | null }) => {
      if (problem === undefined) return;
      resolve(problem ?? undefined);
      child.kill("SIGKILL");
    });
    child.on("error", ({ message }) => resolve(`Cannot check ${agent}: ${message}`));
    child.on("close", (code) => {
      const slow = `${agent} did not load within ${timeoutMs / 1000} s.`;
      // A kill from outside does not mean that the agent is broken.
      if (code === null) resolve(child.killed ? slow : undefined);
      else resolve(`${agent} ended its process with code ${code} as it was loaded.`);
    });
  });
}
