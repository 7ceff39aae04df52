import { resolve } from "node:path";
import { z } from "zod";
import type { RouterAddress } from "../../protocol/bus/router-bus.ts";
import { crashesBeforeIsolation } from "../../protocol/calls/poison-call-tracker.ts";
import { LogosError } from "../../protocol/errors.ts";
import { isObject } from "../../protocol/json.ts";
import { maxPlugins, toolNamePattern } from "../../protocol/names.ts";
import { strategies } from "../../supervision/specs.ts";
import { clusterIn } from "./cluster.ts";
import { type McpServerSettings, mcpServer, serverName } from "./mcp-servers.ts";
import { checkModelNames, modelIn, modelName } from "./models.ts";
import { jsonSchemaOf, type LocateKey, validateConfig } from "./validate.ts";
import {
  type ConfigContext,
  clusterIdentifier,
  count,
  env,
  expanded,
  hangTime,
  milliseconds,
  nulFreeString,
  pathIn,
  pluginName,
  policy,
  restarts,
  stringLike,
} from "./values.ts";
import { type ConfigOrigin, expand, variablesIn } from "./variables.ts";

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

function pluginIn(reading: ConfigContext) {
  const [file, root] = [pathIn(reading, "file"), pathIn(reading, "folder")];
  // What a pinned plugin names need be on its own machine only.
  const afar = expanded(reading).transform((path) => resolve(reading.folder, path));
  const pinned = { env, ...policy, machine: clusterIdentifier };
  return z.union([
    file.transform((path) => ({ path, env: {} as Record<string, string> })),
    z.strictObject({ path: file, env, ...policy }),
    z.strictObject({
      command: nulFreeString.min(1),
      args: z.array(stringLike).default([]),
      env,
      ...policy,
    }),
    z.strictObject({ builtin: z.literal("files"), root, env, ...policy }),
    z.strictObject({ builtin: z.literal("mounts"), env, ...policy }),
    z.strictObject({ path: afar, ...pinned }),
    z.strictObject({ builtin: z.literal("files"), root: afar, ...pinned }),
  ]);
}

function schemaFor(reading: ConfigContext) {
  return z
    .strictObject({
      $schema: z.string().optional(),
      model: z
        .union([modelName, modelIn(reading)])
        .optional()
        .describe('The usual model, or its name in "models".'),
      models: z
        .record(modelName, modelIn(reading))
        .default({})
        .describe("Models by name, for steps and fallbacks."),
      system: z.string().default("").describe("The system text."),
      agent: pathIn(reading, "file").optional().describe("The file of your own statechart."),
      plugins: z
        .record(pluginName, pluginIn(reading))
        .default({})
        .describe("A file, a program or a built-in plugin for each name."),
      mcpServers: z
        .record(z.string(), mcpServer)
        .default({})
        .describe("MCP servers, as other programs list them."),
      approval: z
        .record(z.string().regex(toolNamePattern, "it cannot name a tool"), z.boolean())
        .default({})
        .describe("Whether each of these tools needs approval."),
      durability: z
        .enum(["synced", "process"])
        .default("synced")
        .describe('"process" is faster, and survives kills but not a power cut.'),
      cluster: clusterIn(reading).optional().describe("To run across machines, on NATS."),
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
            .min(crashesBeforeIsolation + 1)
            .default(4),
        })
        .prefault({}),
    })
    .check(checkModelNames);
}

/** What `logos.json` holds. Each key is described in docs/config.md. */
export type Config = z.input<ReturnType<typeof schemaFor>>;

/** One entry of the config's `plugins`, or of its `mcpServers` inside `{ mcp }`. */
export type PluginConfig =
  z.input<ReturnType<typeof pluginIn>> | { mcp: z.input<typeof mcpServer> };

/** A config that has been checked, with its defaults filled in and its paths made absolute. */
export type Settings = Omit<z.output<ReturnType<typeof schemaFor>>, "plugins" | "mcpServers"> &
  ConfigOrigin & {
    plugins: Record<string, z.output<ReturnType<typeof pluginIn>> | McpServerSettings>;
    /** The `envFile` of each server that is disabled, which still holds its secrets. */
    disabledEnvFiles?: string[];
    /** Set by a drill: where it listens, and whether `outward` tools may run. */
    drill?: RouterAddress & { outward: boolean };
  };

export function checkConfig(
  config: unknown,
  surroundings: ConfigOrigin,
  locate: LocateKey = () => "The config",
): Settings {
  const { model, models } = isObject(config) ? config : { model: {}, models: {} };
  if ([model, ...Object.values(models ?? {})].some((each) => isObject(each) && each.doStream)) {
    const advice = 'Make it the default export of a file, and give { provider: "module", path }.';
    throw new LogosError("bad_config", `A model runs in a process of its own. ${advice}`);
  }
  const { mcpServers, ...settings } = validateConfig(
    schemaFor(readingIn(surroundings)),
    config,
    locate,
  );
  const plugins: Settings["plugins"] = settings.plugins;
  for (const [given, server] of Object.entries(mcpServers)) {
    const name = serverName(given);
    if (server.disabled) continue;
    if (Object.hasOwn(plugins, name)) {
      const why = `a plugin or another server is already called "${name}"`;
      throw new LogosError("bad_config", `${locate(["mcpServers", given])}: ${why}.`);
    }
    plugins[name] = server;
  }
  if (Object.keys(plugins).length > maxPlugins)
    throw new LogosError("bad_config", `${locate([])}: there are over ${maxPlugins} plugins.`);
  const disabledEnvFiles = Object.values(mcpServers).flatMap(
    ({ disabled, launch }) => (disabled && launch.envFile) || [],
  );
  return { ...settings, ...surroundings, ...(disabledEnvFiles.length > 0 && { disabledEnvFiles }) };
}

/**
 * An entry of `plugins`, or one of `mcpServers` inside `{ mcp }`. In a cluster its file is looked
 * for on the `leader`, unless it is pinned or replaces one that has a `pin`.
 */
export function checkPluginEntry(
  plugin: unknown,
  surroundings: ConfigOrigin,
  { leader, pin }: { leader?: string; pin?: string } = {},
): Settings["plugins"][string] {
  const where = leader ? ` by "${leader}", which leads` : "";
  const locate = (): string => `That plugin cannot be used${where}`;
  if (isObject(plugin) && "mcp" in plugin)
    return validateConfig(z.strictObject({ mcp: mcpServer }), plugin, locate).mcp;
  const entry = pin && typeof plugin === "string" ? { path: plugin } : plugin;
  const placed = pin && isObject(entry) ? { machine: pin, ...entry } : entry;
  return validateConfig(pluginIn(readingIn(surroundings)), placed, locate);
}

export function configKeys(): string[] {
  return Object.keys(schemaFor(readingIn({ folder: "" })).shape);
}

/** For editors. */
export function configJsonSchema(): object {
  const lenient = { allowComments: true, allowTrailingCommas: true };
  return {
    title: "Logos config",
    ...lenient,
    ...jsonSchemaOf(schemaFor(readingIn({ folder: "" }))),
  };
}

function readingIn(surroundings: ConfigOrigin): ConfigContext {
  const variables = variablesIn(surroundings, process.env);
  return { folder: surroundings.folder, expand: (text) => expand(text, variables, surroundings) };
}
