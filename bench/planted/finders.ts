// Runs `logos check`, a property or a drill on a copy of an example, with default settings, for
// `main.ts`. Each example has what its author would supply: prompts, an invariant, and steps.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import type * as Testing from "../../runtime/testing.ts";
import type { Finder } from "./faults.ts";

/** The built package is used, since a drill starts processes from it. */
export const testing: typeof Testing = await import(
  new URL("../../dist/runtime/testing.js", import.meta.url).href
);

export interface Trial {
  finder: Finder;
  example: string;
  /** The copy of the example. */
  folder: string;
  /** The plugin's file, for `check`. */
  file: string;
  seed: number;
}

const summaryIsWhole: Testing.DrillCheck = ({ folder, sessions: [session] }) => {
  if (session?.calls.some(({ tool }) => tool === "write_summary"))
    assert.equal(readFileSync(join(folder, "summary.txt"), "utf8").split("\n").length, 4);
};

export function propertyOptions(example: string, folder: string): Testing.AgentCheckOptions {
  const own: Record<string, Testing.AgentCheckOptions> = {
    refund: { prompts: ["A1", "A2", "A3", "A4", "Hello"], invariant: join(folder, "check.ts") },
    rollout: { prompts: ["2.0", "3.0"], invariant: join(folder, "check.ts") },
    invoices: { from: folder },
  };
  return { config: join(folder, "logos.json"), allowOutward: true, ...own[example] };
}

function drillOptions(example: string, folder: string): Testing.DrillOptions {
  const check = join(folder, "check.ts");
  const own: Record<string, Testing.DrillOptions> = {
    // The script stops at a payment whose outcome is unknown, so this drill leaves the payments out.
    invoices: { script: invoiceCalls(), check: summaryIsWhole },
    drills: { prompt: "book file ship pay", check },
    rollout: { steps: join(folder, "steps.json"), check },
  };
  return { config: join(folder, "logos.json"), allowOutward: true, ...own[example] };
}

function invoiceCalls(): Testing.DrillOptions["script"] {
  const book = (number: number) => ({
    calls: [{ name: "book", args: { number, payee: "Acme", amount: 5 } }],
  });
  return [book(1), book(2), book(3), { calls: [{ name: "write_summary" }] }, "Done."];
}

/** Returns the first failure, if there is one. */
export async function firstFailure({
  finder,
  example,
  folder,
  file,
  seed,
}: Trial): Promise<string | undefined> {
  if (finder === "drill") return (await testing.drill(drillOptions(example, folder))).violations[0];
  if (finder === "property") {
    const { failure } = await testing.checkAgent({ ...propertyOptions(example, folder), seed });
    return failure && `${failure.condition}: ${failure.message} ${JSON.stringify(failure.steps)}`;
  }
  const found = new AbortController();
  const onFinding: Testing.CheckOptions["onFinding"] = ({ verdict, claim, reason }) => {
    if (verdict === "failed") found.abort(`${claim}: ${reason}`);
  };
  const from = example === "invoices" ? folder : undefined;
  await testing
    .checkPlugin(file, { seed, from, onFinding, signal: found.signal })
    .catch((error) => {
      if (!found.signal.aborted) throw error;
    });
  return found.signal.reason;
}
