// The entry to `logos check` and `checkPlugin`, which test what a plugin's tools declare, such as
// that an undo restores. `runCheck` validates the options, makes a scratch folder, and runs the
// suite on the plugin in a separate process.
import { randomInt } from "node:crypto";
import { mkdirSync, mkdtempSync, realpathSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { z } from "zod";
import { LogosError } from "../../protocol/errors.ts";
import { callable, checkOptions, wholeNumber } from "../config/options.ts";
import { env } from "../config/values.ts";
import { builtIns, startSystemFor } from "./built-in.ts";
import { PluginUnderTest, ProcessDied } from "./plugin-under-test.ts";
import { environmentIn } from "./scratch-folder.ts";
import { type CheckFinding, type CheckPair, runSuite } from "./suite.ts";

/** The flags of `logos check`. Paths are relative to the working folder. */
export interface CheckOptions {
  /** The seed for the generated calls. The default is a random one. */
  seed?: number;
  /** How many cases to try for each claim. The default is 20. */
  cases?: number;
  /** A folder to copy into the scratch folder before each case. The default is none. */
  from?: string;
  /** Extra variables for the plugin's process. The default is none. */
  env?: Record<string, string>;
  /** Whether to run the tools that need approval. The default is false. */
  approved?: boolean;
  /**
   * Whether to run the `outward` tools that have a `reconcile`, to test that. The default is false.
   * Other `outward` tools never run.
   */
  allowOutward?: boolean;
  /** Aborting this stops the check, which then rejects. */
  signal?: AbortSignal;
  /** Called with each finding as soon as it is known. */
  onFinding?(finding: CheckFinding): void;
}

/** What a check found, as `logos check --json` prints it. */
export interface CheckReport {
  /** Whether no claim failed. Some may be unchecked. */
  ok: boolean;
  seed: number;
  findings: CheckFinding[];
  pairs: CheckPair[];
}

const schema = z.strictObject({
  seed: wholeNumber(0, 2 ** 32 - 1).default(() => randomInt(1_000_000)),
  cases: wholeNumber(1, 100_000).default(20),
  from: z.string().optional(),
  env,
  approved: z.boolean().default(false),
  allowOutward: z.boolean().default(false),
  signal: z.instanceof(AbortSignal).default(() => new AbortController().signal),
  onFinding: callable<CheckOptions["onFinding"]>().optional(),
});

/** `approval` is that key of a config, when the plugin is checked as a part of one. */
export async function runCheck(
  file: string,
  given: CheckOptions,
  approval: Record<string, boolean> = {},
): Promise<CheckReport> {
  const { from, env, signal, onFinding, ...options } = checkOptions(schema, given, "check");
  const plugin = builtIns.includes(file) ? file : fileAt(file);
  if (from !== undefined && !statSync(from, { throwIfNoEntry: false })?.isDirectory())
    throw new LogosError("bad_usage", `There is no folder ${resolve(from)}.`);

  const scratch = realpathSync(mkdtempSync(join(tmpdir(), "logos-check-")));
  const [folder = "", home = "", temporary = ""] = ["folder", "home", "tmp"].map((name) =>
    join(scratch, name),
  );
  for (const each of [home, temporary]) mkdirSync(each);
  const underTest = new PluginUnderTest(
    { plugin, home, folder, from: from && resolve(from), allowOutward: options.allowOutward },
    { signal, env: { ...environmentIn(folder, temporary), ...env } },
  );
  const system = plugin === "mounts" ? startSystemFor(home) : undefined;
  const findings: CheckFinding[] = [];
  try {
    await system;
    const record = (finding: CheckFinding): void =>
      void (findings.push(finding) && onFinding?.(finding));
    const pairs = await runSuite({ plugin: underTest, ...options, approval, onFinding: record });
    return {
      ok: findings.every(({ verdict }) => verdict !== "failed"),
      seed: options.seed,
      findings,
      pairs,
    };
  } catch (error) {
    throw error instanceof ProcessDied
      ? new LogosError("bad_config", `Cannot load ${plugin}: ${error.message}`)
      : error;
  } finally {
    await underTest.close();
    await system?.then(
      (logos) => logos.close(),
      () => {},
    );
    rmSync(scratch, { recursive: true, force: true });
  }
}

function fileAt(given: unknown): string {
  const file = typeof given === "string" ? resolve(given) : "";
  if (!file || !statSync(file, { throwIfNoEntry: false })?.isFile()) {
    const advice = `Name a plugin's file, or ${builtIns.join(" or ")} for a built-in one.`;
    throw new LogosError("bad_usage", `There is no file ${file}. ${advice}`);
  }
  if (/\.[cm]?[jt]s$/.test(file)) return file;
  throw new LogosError("bad_usage", "Only a plugin in TypeScript or JavaScript can be checked.");
}
