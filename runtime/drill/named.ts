import assert from "node:assert/strict";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { LogosError } from "../../protocol/errors.ts";
import type { ClusterSettings } from "../../protocol/nats/settings.ts";
import { copyExample } from "../examples.ts";
import type { PlayedSession } from "../steps/played-session.ts";
import type { DrillHooks } from "./drill.ts";
import type { DrillName } from "./options.ts";
import { planDrill } from "./plan.ts";
import type { DrillReport } from "./report.ts";
import { runDrill } from "./run.ts";
import { type Scenario, scenarios } from "./scenarios.ts";

export function isDrillName(name: string): name is DrillName {
  return Object.hasOwn(scenarios, name);
}

/** Runs one of the `scenarios` in a temporary folder, which is all that its tools touch. */
export async function runNamed(
  name: string,
  hooks: DrillHooks,
  cluster?: ClusterSettings,
): Promise<DrillReport> {
  if (!isDrillName(name)) {
    const known = Object.keys(scenarios).join(", ");
    throw new LogosError("bad_usage", `There is no drill of that name. They are: ${known}.`);
  }
  const scenario: Scenario = scenarios[name];
  const folder = mkdtempSync(join(tmpdir(), "logos-world-"));
  let report: DrillReport | undefined;
  try {
    copyExample("drills", folder);
    const plan = await planDrill({
      config: join(folder, "logos.json"),
      check: join(folder, "check.ts"),
      prompt: scenario.prompts,
      allowOutward: true,
    });
    report = await runDrill(
      {
        ...plan,
        ...scenario,
        settings: { ...plan.settings, cluster },
        disposable: true,
        beforeTurn: async (client, turn) => scenario.beforeTurn?.(client, turn, folder),
        check(drilled) {
          assertNoLoss(drilled.sessions);
          return plan.check?.(drilled);
        },
        replay: () => `logos drill ${name}`,
      },
      hooks,
    );
    return report;
  } finally {
    if (report?.ok === false) hooks.onWarning?.(`The drill's project is kept: ${folder}`);
    else rmSync(folder, { recursive: true, force: true });
  }
}

/** No scenario kills an outward tool, so no call in one should fail. */
function assertNoLoss(sessions: PlayedSession[]): void {
  const calls = sessions.flatMap((session) => session.calls);
  for (const { tool, error } of calls) assert(!error, `${tool} failed: ${error?.message}`);
}
