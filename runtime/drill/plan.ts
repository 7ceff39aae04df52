// Turns the options of `logos drill` or `drill()` into a `DrillPlan` for `runDrill`. The plan
// includes the command that repeats the drill, or any one of its faults.

import { randomInt } from "node:crypto";
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { z } from "zod";
import { LogosError } from "../../protocol/errors.ts";
import { type Fault, formatFault, parseFault } from "../../supervision/faults/fault.ts";
import { drawFaults } from "../../supervision/faults/random-faults.ts";
import { readConfig } from "../config/file.ts";
import { callable, checkOptions, wholeNumber } from "../config/options.ts";
import { checkConfig, type Settings } from "../config/schema.ts";
import { loadModule } from "../entry/load-module.ts";
import { parseKill } from "../steps/player.ts";
import { repliesIn, withScript } from "../steps/replies.ts";
import { readSteps, type Step } from "../steps/step.ts";
import type { DrillPlan } from "./drill.ts";
import type { DrillOptions, DrillReset } from "./options.ts";
import type { DrillCheck } from "./report.ts";

const maxListed = 1000;
const defaultConfig = "logos.json";
const apartMs = 1000;
const noFaults = "none";

const text = z.string().refine((value) => value.trim() !== "", "it is empty");
const texts = z.preprocess((one) => [one ?? []].flat(), z.array(text).max(maxListed));

/** The schema of an option that `loadFunction` reads. */
export const functionOrPath = <F>() =>
  z.union([text, callable<F>()], "expected a function or a path").optional();

const schema = z.strictObject({
  config: z.unknown().default(defaultConfig),
  prompt: texts.default([]),
  steps: z.unknown().optional(),
  script: z.unknown().optional(),
  kill: texts.default([]),
  freeze: texts.default([]),
  random: wholeNumber(1, 100_000).optional(),
  seed: wholeNumber(0, 2 ** 32 - 1).optional(),
  sessions: wholeNumber(1, 1000).default(1),
  check: functionOrPath<DrillCheck>(),
  reset: functionOrPath<DrillReset>(),
  allowOutward: z.boolean().default(false),
  signal: z.instanceof(AbortSignal).optional(),
  onFault: callable().optional(),
});

type Checked = z.output<typeof schema>;

export async function planDrill(given: DrillOptions): Promise<DrillPlan> {
  const options = checked(given);
  const { prompt, kill, freeze, random = 0, sessions, allowOutward, check, reset } = options;
  const { seed = randomInt(1_000_000) } = options;
  const settings = settingsFor(options);
  const plugins = Object.keys(settings.plugins);
  const prompts = prompt.length > 0 ? prompt : ["Begin."];
  const steps: Step[] =
    options.steps === undefined ? prompts.map((prompt) => ({ prompt })) : readSteps(options.steps);
  const stepKills = steps.flatMap((step) => ("kill" in step ? parseKill(step.kill, plugins) : []));
  assertSwapsExist(steps, plugins);
  const faults = [
    ...kill.flatMap((fault) => (fault === noFaults ? [] : parseFault("kill", fault, plugins))),
    ...freeze.map((fault) => parseFault("freeze", fault, plugins)),
  ];
  const spares = settings.supervision.spares > 0;
  return {
    settings,
    steps,
    stepKills,
    replies: options.script ? new Map() : repliesIn(steps),
    approvesAll: options.steps === undefined,
    sessions,
    atOnce: sessions,
    allowOutward,
    faults: kill.length + freeze.length + random + stepKills.length > 0 ? faults : undefined,
    randomFaults: drawFaults({ count: random, seed, sessions, plugins, spares }),
    apartMs: random > 0 ? 0 : apartMs,
    check: await loadFunction(check, "check"),
    reset: await loadFunction(reset, "reset"),
    replay: (only) => commandFor({ ...options, seed }, faults, only),
  };
}

function checked(given: unknown): Checked {
  const data = checkOptions(schema, given, "drill");
  const refuse = (message: string): LogosError => new LogosError("bad_usage", message);
  if (data.prompt.length === 0 && !data.script && data.steps === undefined) {
    throw refuse(
      "Give the drill steps, a prompt or a script, or name one of `logos drill --list`.",
    );
  }
  if (data.prompt.length > 0 && data.steps !== undefined)
    throw refuse("Give the drill prompts or steps, and not both. A step can be a prompt.");
  if (data.seed !== undefined && !data.random) throw refuse("A seed needs --random N.");
  return data;
}

function assertSwapsExist(steps: Step[], plugins: string[]): void {
  for (const step of steps) {
    if (!("swap" in step)) continue;
    const swap = typeof step.swap === "string" ? { plugin: step.swap } : step.swap;
    const file = "agent" in swap ? swap.agent : "path" in swap && swap.path;
    if (file && !existsSync(file))
      throw new LogosError("bad_usage", `There is no file ${file} to swap in.`);
    if ("plugin" in swap && !plugins.includes(swap.plugin))
      throw new LogosError("bad_usage", `The config has no plugin "${swap.plugin}" to swap.`);
  }
}

/** Reads a config, and puts `script` in the place of its models if that is given. */
export function settingsFor({ config, script }: { config?: unknown; script?: unknown }): Settings {
  const here = { folder: process.cwd() };
  const settings =
    typeof config === "string" ? readConfig(resolve(config)) : checkConfig(config, here);
  if (!script) return settings;
  const { model } = checkConfig(
    { model: { provider: "scripted", script } },
    here,
    () => "--script",
  );
  return withScript(settings, (model as { script: string }).script);
}

/** Returns the function that was given, or the default export of the file that was named in its place. */
export async function loadFunction<F extends object>(
  given: F | string | undefined,
  what: string,
): Promise<F | undefined> {
  if (typeof given !== "string") return given;
  const file = resolve(given);
  if (!existsSync(file)) throw new LogosError("bad_usage", `There is no ${what} at ${file}.`);
  const cache = mkdtempSync(join(tmpdir(), "logos-check-"));
  const loaded = await loadModule(file, cache).finally(() => rmSync(cache, { recursive: true }));
  if (typeof loaded === "function") return loaded as F;
  throw new LogosError("bad_usage", `The default export of ${file} must be a function.`);
}

/** Returns the command that repeats a drill. It omits options that were code and not files. */
function commandFor(options: Checked, faults: Fault[], only: Fault[] | undefined): string {
  const { config, prompt, steps, script, kill, random, seed, sessions, check, reset } = options;
  const flag = (name: string, value: unknown): string[] =>
    typeof value === "string" || typeof value === "number" ? [`--${name}`, String(value)] : [];
  const listed = only ?? faults;
  const flags = [
    ...flag("config", config !== defaultConfig && config),
    ...flag("steps", steps),
    ...flag("script", script),
    ...listed.flatMap((fault) => flag(fault.action, formatFault(fault))),
    ...flag("kill", listed.length === 0 && (only || kill.length > 0) && noFaults),
    ...(random && !only ? [...flag("random", random), ...flag("seed", seed)] : []),
    ...flag("sessions", sessions > 1 && sessions),
    ...flag("check", check),
    ...flag("reset", reset),
    ...(options.allowOutward ? ["--allow-outward"] : []),
  ];
  const dashed = prompt.some((each) => each.startsWith("-"));
  const words = dashed ? [...flags, "--", ...prompt] : [...prompt, ...flags];
  return ["logos drill", ...words.map(quoted)].join(" ");
}

/** Quotes a word for a POSIX shell. */
export function quoted(word: string): string {
  return /^[\w./-][\w./:@+-]*$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}
