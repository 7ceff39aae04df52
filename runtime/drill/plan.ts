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
import type { DrillOptions } from "./options.ts";
import type { DrillCheck } from "./report.ts";
import type { DrillPlan } from "./run.ts";

const maxListed = 1000;
const defaultConfig = "logos.json";
const apartMs = 1000;

const text = z.string().refine((value) => value.trim() !== "", "it is empty");
const texts = z.preprocess((one) => [one ?? []].flat(), z.array(text).max(maxListed));

const schema = z.strictObject({
  config: z.unknown().default(defaultConfig),
  prompt: texts.default([]),
  script: z.unknown().optional(),
  kill: texts.default([]),
  freeze: texts.default([]),
  random: wholeNumber(1, 100_000).optional(),
  seed: wholeNumber(0, 2 ** 32 - 1).optional(),
  sessions: wholeNumber(1, 1000).default(1),
  check: z.union([text, callable<DrillCheck>()], "expected a function or a path").optional(),
  allowOutward: z.boolean().default(false),
  signal: z.instanceof(AbortSignal).optional(),
  onFault: callable().optional(),
});

type Checked = z.output<typeof schema>;

export async function planDrill(given: DrillOptions): Promise<DrillPlan> {
  const options = checked(given);
  const { prompt, kill, freeze, random = 0, sessions, allowOutward, check } = options;
  const { seed = randomInt(1_000_000) } = options;
  const settings = settingsFor(options);
  const plugins = Object.keys(settings.plugins);
  const faults = [
    ...kill.map((fault) => parseFault("kill", fault, plugins)),
    ...freeze.map((fault) => parseFault("freeze", fault, plugins)),
  ];
  const spares = settings.supervision.spares > 0;
  return {
    settings,
    prompts: prompt.length > 0 ? prompt : ["Begin."],
    sessions,
    atOnce: sessions,
    allowOutward,
    faults: faults.length + random > 0 ? faults : undefined,
    randomFaults: drawFaults({ count: random, seed, sessions, plugins, spares }),
    apartMs: random > 0 ? 0 : apartMs,
    check: typeof check === "string" ? await loadCheck(resolve(check)) : check,
    replay: (fault) => commandFor({ ...options, seed }, faults, fault),
  };
}

function checked(given: unknown): Checked {
  const data = checkOptions(schema, given, "drill");
  const refuse = (message: string): LogosError => new LogosError("bad_usage", message);
  if (data.prompt.length === 0 && !data.script) {
    throw refuse("Give the drill a prompt or a script, or name one of `logos drill --list`.");
  }
  if (data.seed !== undefined && !data.random) throw refuse("A seed needs --random N.");
  return data;
}

function settingsFor({ config, script }: Checked): Settings {
  const here = { folder: process.cwd() };
  const settings =
    typeof config === "string" ? readConfig(resolve(config)) : checkConfig(config, here);
  if (!script) return settings;
  const { model } = checkConfig(
    { model: { provider: "scripted", script } },
    here,
    () => "--script",
  );
  const models = Object.fromEntries(Object.keys(settings.models).map((name) => [name, model]));
  return { ...settings, model, models: models as Settings["models"] };
}

async function loadCheck(file: string): Promise<DrillCheck> {
  if (!existsSync(file)) throw new LogosError("bad_usage", `There is no check at ${file}.`);
  const cache = mkdtempSync(join(tmpdir(), "logos-check-"));
  const check = await loadModule(file, cache).finally(() => rmSync(cache, { recursive: true }));
  if (typeof check === "function") return check as DrillCheck;
  throw new LogosError("bad_usage", `The default export of ${file} must be a function.`);
}

/** Returns the command that repeats a drill. It omits options that were code and not files. */
function commandFor(options: Checked, faults: Fault[], only: Fault | undefined): string {
  const { config, prompt, script, random, seed, sessions, check, allowOutward } = options;
  const flag = (name: string, value: unknown): string[] =>
    typeof value === "string" || typeof value === "number" ? [`--${name}`, String(value)] : [];
  const flags = [
    ...flag("config", config !== defaultConfig && config),
    ...flag("script", script),
    ...(only ? [only] : faults).flatMap((fault) => flag(fault.action, formatFault(fault))),
    ...(random && !only ? [...flag("random", random), ...flag("seed", seed)] : []),
    ...flag("sessions", sessions > 1 && sessions),
    ...flag("check", check),
    ...(allowOutward ? ["--allow-outward"] : []),
  ];
  const dashed = prompt.some((each) => each.startsWith("-"));
  const words = dashed ? [...flags, "--", ...prompt] : [...prompt, ...flags];
  return ["logos drill", ...words.map(quoted)].join(" ");
}

/** Quotes a word for a POSIX shell. */
export function quoted(word: string): string {
  return /^[\w./-][\w./:@+-]*$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}
