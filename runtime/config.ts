import { resolve } from "node:path";
import { z } from "zod";
import { LogosError } from "../protocol/errors.ts";
import { isObject, toJson } from "../protocol/json.ts";
import {
  maxPlugins,
  streamName,
  streamNameRule,
  systemNodes,
  toolName,
} from "../protocol/names.ts";
import type { Address } from "../protocol/router-bus.ts";
import { deathsUnderSuspicion } from "../protocol/suspicion.ts";
import { strategies } from "../supervision/plan.ts";
import { restartTypes } from "../supervision/restart.ts";
import { checkModelNames, modelIn, modelName } from "./config-models.ts";
import { count, env, fileIn, milliseconds, statOf, text } from "./config-values.ts";

const pluginName = z
  .string()
  .regex(streamName, `it cannot name a plugin: ${streamNameRule}`)
  .refine((name) => !Object.hasOwn(systemNodes, name), "Logos itself has a node of this name");

const restarts = z.int().min(0).max(1_000_000);
const hangTime = milliseconds.min(400);

const policy = {
  restart: z.enum(restartTypes).optional(),
  maxRestarts: restarts.optional(),
  withinMs: milliseconds.optional(),
  hungMs: hangTime.optional(),
  memoryMb: count.optional(),
  lazy: z.boolean().optional(),
  idleMs: milliseconds.optional(),
};

const groups = z
  .array(z.strictObject({ strategy: z.enum(strategies), plugins: z.array(pluginName) }))
  .check(({ value, issues }) => {
    const names = value.flatMap(({ plugins }) => plugins);
    const twice = names.find((name, i) => names.indexOf(name) !== i);
    if (twice) issues.push({ code: "custom", input: value, message: `"${twice}" is listed twice` });
  });

const supervision = z.strictObject({
  maxRestarts: restarts.default(10),
  withinMs: milliseconds.default(60_000),
  hungMs: hangTime.default(10_000),
  memoryMb: count.optional(),
  orphanMs: milliseconds.default(30_000),
  spares: z.int().min(0).max(32).default(1),
  groups: groups.default([]),
});

function pluginIn(folder: string) {
  const root = text.min(1).transform((path, ctx) => {
    const found = resolve(folder, path);
    if (!statOf(found)?.isDirectory()) ctx.addIssue(`there is no folder ${found}`);
    return found;
  });
  return z.union([
    fileIn(folder).transform((path) => ({ path, env: {} as Record<string, string> })),
    z.strictObject({ path: fileIn(folder), env, ...policy }),
    z.strictObject({ command: text.min(1), args: z.array(text).default([]), env, ...policy }),
    z.strictObject({ builtin: z.literal("files"), root, env, ...policy }),
    z.strictObject({ builtin: z.literal("mounts"), env, ...policy }),
  ]);
}

function schemaFor(folder: string) {
  return z
    .strictObject({
      $schema: z.string().optional(),
      model: z.union([modelName, modelIn(folder)]).optional(),
      models: z.record(modelName, modelIn(folder)).default({}),
      system: z.string().default(""),
      agent: fileIn(folder).optional(),
      plugins: z
        .record(pluginName, pluginIn(folder))
        .refine((all) => Object.keys(all).length <= maxPlugins, `there are over ${maxPlugins}`)
        .default({}),
      approval: z
        .record(z.string().regex(toolName, "it cannot name a tool"), z.boolean())
        .default({}),
      durability: z.enum(["synced", "process"]).default("synced"),
      supervision: supervision.prefault({}),
      sessionsPerProcess: count.max(1024).default(1),
      limits: z
        .strictObject({
          rounds: count.default(100),
          turnTokens: count.optional(),
          sessionTokens: count.optional(),
          callTimeoutMs: milliseconds.default(120_000),
          resultChars: z.int().min(100).default(16_000),
          drainMs: milliseconds.default(30_000),
          resumes: z.int().min(0).default(10),
          runningSessions: count.max(4096).default(128),
          callDeaths: z
            .int()
            .min(deathsUnderSuspicion + 1)
            .default(4),
        })
        .prefault({}),
    })
    .check(checkModelNames);
}

/** What `logos.json` holds. Each key is described in docs/reference.md. */
export type Config = z.input<ReturnType<typeof schemaFor>>;

/** One entry of the config's `plugins`. */
export type PluginConfig = z.input<ReturnType<typeof pluginIn>>;

/** A config that has been checked, with its defaults filled in and its paths made absolute. */
export type Settings = z.output<ReturnType<typeof schemaFor>> & {
  folder: string;
  /** Set by a drill: where it listens, and whether `outward` tools may run. */
  drill?: Address & { outward: boolean };
};

type Path = PropertyKey[];
type Problem = { path: Path; message: string };

const maxProblemsShown = 10;

/** `locate` says where in the source a key is, for errors. */
export function checkConfig(
  config: unknown,
  folder: string,
  locate: (path: Path) => string = () => "The config",
): Settings {
  const { model, models } = isObject(config) ? config : { model: {}, models: {} };
  if ([model, ...Object.values(models ?? {})].some((each) => isObject(each) && each.doStream)) {
    const advice = 'Make it the default export of a file, and give { provider: "module", path }.';
    throw new LogosError("bad_config", `A model runs in a process of its own. ${advice}`);
  }
  return { ...check(schemaFor(folder), config, locate), folder };
}

export function checkPlugin(plugin: unknown, folder: string): Settings["plugins"][string] {
  return check(pluginIn(folder), plugin, () => "That plugin cannot be used");
}

function check<Output>(
  schema: z.ZodType<Output>,
  config: unknown,
  locate: (path: Path) => string,
): Output {
  let value: unknown;
  try {
    value = toJson(config, locate([]));
  } catch (error) {
    throw new LogosError("bad_config", (error as Error).message);
  }
  const parsed = schema.safeParse(value, {
    error: ({ code, input }) =>
      input === undefined && code.startsWith("invalid") ? "it is missing" : undefined,
  });
  if (parsed.success) return parsed.data;
  const lines = parsed.error.issues
    .flatMap((issue) => problemsOf(issue, []))
    .slice(0, maxProblemsShown)
    .map(({ path, message }) => {
      const key = path.length > 0 ? `"${path.join(".").slice(0, 200)}": ` : "";
      return `${locate(path)}: ${key}${message.replace(/^Invalid (input|option): /, "")}.`;
    });
  throw new LogosError("bad_config", lines.join("\n"));
}

/** Zod's own summary of a union or a key is "Invalid input". The cause is further in. */
function problemsOf(issue: z.core.$ZodIssue, base: Path): Problem[] {
  const path = [...base, ...issue.path];
  if (issue.code === "unrecognized_keys") {
    const hint = (key: string): string =>
      key === "apiKey" ? '. Put the key in a variable, and name that in "apiKeyEnv"' : "";
    return issue.keys.map((key) => ({
      path: [...path, key],
      message: `there is no such key${hint(key)}`,
    }));
  }
  if (issue.code === "invalid_key") return issue.issues.flatMap((each) => problemsOf(each, path));
  if (issue.code !== "invalid_union" || issue.errors.length === 0) {
    return [{ path, message: issue.message.replace("Invalid discriminator value. E", "e") }];
  }
  const expected = issue.errors.map(([first]) =>
    first?.code === "invalid_type" && first.path.length === 0 ? first.expected : undefined,
  );
  // Of the forms that have the right type, the one with the fewest faults is the one that was meant.
  const [meant] = issue.errors
    .filter((_, i) => expected[i] === undefined)
    .sort((a, b) => a.length - b.length);
  if (meant) return meant.flatMap((each) => problemsOf(each, path));
  return [{ path, message: `expected ${[...new Set(expected)].join(" or ")}` }];
}
